// Runs the blocks of docs/recipes.md as they stand, but for their ports and domains.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { appendFile, mkdir, readFile, writeFile } from "node:fs/promises";
import { connect } from "node:net";
import { userInfo } from "node:os";
import { join } from "node:path";
import { startWithHosts } from "./hosts.js";
import { freePort, until } from "./net.js";
import { inCheckout, run } from "./operating.js";
import { tool } from "./tools.js";

/** A name from the page, under a domain that leads nowhere. */
export const local = (text) => text.replaceAll(/(login|git|lab|shop)\.example\.(\w+)/g, "$1.example-$2.test");

export class Recipes {
  #children = [];

  static async start() {
    const recipes = new Recipes();
    recipes.ports = { 3000: await freePort(), 8888: await freePort(), 8000: await freePort() };
    const page = await readFile(inCheckout("docs/recipes.md"), "utf8");
    recipes.page = local(page).replaceAll(/\b(3000|8888|8000)\b/g, (port) => recipes.ports[port]);
    recipes.gateway = await startWithHosts(local("login.example.com"), {}, async (gateway) => {
      recipes.page = recipes.page.replaceAll(/https:\/\/([\w.-]+\.test)/g, (_, host) => gateway.at(host));
      const { server, metrics } = gateway.config;
      const config = recipes.blocks("toml").join("\n").replace("[server]", `[server]\nlisten = "${server.listen}"`);
      await writeFile(gateway.configFile, `metrics.listen = "${metrics.listen}"\n${config}`);
    });
    return recipes;
  }

  /** The code blocks in a language, of one section or of all. */
  blocks(language, section) {
    const text = section ? this.page.split(/^## /m).find((each) => each.startsWith(section)) : this.page;
    return Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms")), ([, block]) => block);
  }

  async startGitea() {
    const home = await this.#folder("gitea");
    // What Gitea's installer would write, and no calls to the internet.
    const installed = `RUN_USER = ${userInfo().username}\nI_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true
      [database]\nDB_TYPE = sqlite3\n[security]\nINSTALL_LOCK = true\n[cron.update_checker]\nENABLED = false
      [picture]\nDISABLE_GRAVATAR = true\n[repository]\nDEFAULT_PUSH_CREATE_PRIVATE = false\n`;
    await writeFile(join(home, "app.ini"), installed + this.blocks("ini", "Gitea")[0]);
    await this.#serve(3000, home, tool("gitea"), ["web", "--work-path", home, "--config", join(home, "app.ini")]);
  }

  /** Returns the folder that it serves. */
  async startJupyter() {
    const [home, files] = [await this.#folder("jupyter"), await this.#folder("notebooks")];
    await writeFile(join(home, "jupyter_server_config.py"), this.blocks("python", "JupyterLab")[0]);
    const offline = [
      "news_url=None",
      "check_for_updates_class=jupyterlab.NeverCheckForUpdate",
      "extension_manager=readonly",
    ];
    const flags = [
      "--no-browser",
      "--allow-root",
      `--notebook-dir=${files}`,
      ...offline.map((each) => `--LabApp.${each}`),
    ];
    await this.#serve(8888, home, tool("jupyter-lab"), flags, { JUPYTER_CONFIG_DIR: home });
    return files;
  }

  async startDjango() {
    const [cwd, python] = [await this.#folder("django"), tool("python", "django-admin")];
    await run(tool("django-admin"), ["startproject", "shop", "."], { cwd });
    const [settings, middleware] = this.blocks("python", "Django");
    await appendFile(join(cwd, "shop/settings.py"), settings);
    await writeFile(join(cwd, "shop/gateway.py"), middleware);
    await appendFile(
      join(cwd, "shop/urls.py"),
      'from django.http import HttpResponse\nurlpatterns.append(path("", lambda request: HttpResponse(f"Hello {request.user}")))\n',
    );
    await run(python, ["manage.py", "migrate"], { cwd });
    await run(python, this.blocks("sh", "Django")[0].trim().split(" ").slice(1), { cwd });
    await this.#serve(8000, cwd, python, ["manage.py", "runserver", "--noreload", `127.0.0.1:${this.ports[8000]}`]);
  }

  /** Runs git, which answers a challenge with `key`. */
  async git(key, args, options) {
    const { gateway } = this;
    const settings = [
      `http.sslCAInfo=${gateway.caFile}`,
      `http.curloptResolve=${local("git.example.com")}:${gateway.port}:127.0.0.1`,
      `credential.helper=!printf 'username=anyone\\npassword=${key}\\n' #`,
      "user.name=Test",
      "user.email=test@example.test",
    ];
    const env = {
      HOME: gateway.dir,
      GIT_CONFIG_NOSYSTEM: "1",
      GIT_TERMINAL_PROMPT: "0",
      GIT_SSL_CAINFO: gateway.caFile,
      no_proxy: "*",
    };
    return run("git", [...settings.flatMap((each) => ["-c", each]), ...args], { cwd: gateway.dir, env, ...options });
  }

  async close() {
    const running = this.#children.filter((child) => child.exitCode === null && child.signalCode === null);
    await Promise.all(running.map((child) => child.kill() && once(child, "exit")));
    await this.gateway.close();
  }

  async #folder(name) {
    await mkdir(this.gateway.path(name));
    return this.gateway.path(name);
  }

  async #serve(port, home, program, args, env = {}) {
    const child = spawn(program, args, { cwd: home, env: { ...process.env, HOME: home, ...env } });
    this.#children.push(child);
    process.on("exit", () => child.kill());
    let log = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (log += chunk));
    await until(program, async () => {
      if (child.exitCode !== null) throw new Error(`${program} ended:\n${log}`);
      const socket = connect(this.ports[port], "127.0.0.1");
      return once(socket, "connect").then(
        () => socket.destroy(),
        () => false,
      );
    });
  }
}
