import { execFileSync } from "node:child_process";
import { until } from "./net.js";

const currentStep = () => Math.floor(Date.now() / 30_000);

/** An authenticator app, played by oathtool. */
export class Totp {
  #lastStep = 0;

  /** @param {string} uri An `otpauth://` URI. */
  constructor(uri) {
    this.uri = uri;
    this.secret = new URL(uri).searchParams.get("secret");
  }

  /** The code of a 30-second step. */
  at(step = currentStep()) {
    const options = ["--totp", "--base32", `--now=@${step * 30}`, this.secret];
    return execFileSync("oathtool", options, { encoding: "utf8" }).trim();
  }

  /** A code not given before. The allowed drift yields two at once; a third waits for the next step. */
  async next() {
    const step = Math.max(this.#lastStep + 1, currentStep());
    this.#lastStep = step;
    await until("the next TOTP step", () => step <= currentStep() + 1);
    return this.at(step);
  }

  /** Six digits that no step near now has. */
  wrong() {
    const valid = [-1, 0, 1, 2].map((drift) => this.at(currentStep() + drift));
    return ["135790", "246801", "357912", "468023", "579134"].find((code) => !valid.includes(code));
  }
}
