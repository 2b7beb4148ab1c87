// Other people's programs, as tests/setup.sh installs them.

import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";

const tools = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "dalp-gateway/tools");

/** The path of a program: from the conda-forge environment made for `owner`, or else from PATH. */
export function tool(name, owner = name) {
  const folders = [join(tools, owner, "bin"), ...process.env.PATH.split(delimiter), "/usr/sbin"];
  const found = folders.map((folder) => join(folder, name)).find(existsSync);
  if (!found) throw new Error(`${name} is not installed: run tests/setup.sh test`);
  return found;
}
