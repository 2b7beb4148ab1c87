// Showing what is shown once: authenticator secrets, one-time codes, keys and links.

import { all, find, make } from "./dom.js";
import { encode } from "./qr.js";

const SVG = "http://www.w3.org/2000/svg";
const QUIET_ZONE = 4;
/** A newcomer gets both sets within minutes, so each says what it is for, and what it is not for. */
const SETS = {
  "backup-codes": {
    name: "Sign-in backup codes",
    use: "Each signs you in once, if you lose your authenticator. They never approve a transaction.",
  },
  "wallet-recovery-codes": {
    name: "Wallet recovery codes",
    use: "Each approves one transaction, if you forget your PIN or it is locked. They never sign you in.",
  },
};

/**
 * @param {HTMLElement} place
 * @param {string} uri
 */
export function showAuthenticator(place, uri) {
  const secret = new URLSearchParams(uri.split("?")[1]).get("secret") ?? "";
  showSecret(place, secret);
  // In groups for the eye, but without spaces, so that a selection copies only the key.
  const groups = (secret.match(/.{1,4}/g) ?? []).map((group) => make("span", {}, group));
  find("[data-secret]", HTMLElement, place).replaceChildren(...groups);
  find("[data-open]", HTMLAnchorElement, place).href = uri;
  const modules = encode(uri);
  find("[data-qr]", HTMLElement, place).replaceChildren(modules ? draw(modules) : "");
}

/**
 * @param {HTMLElement} place
 * @param {string} secret
 */
export function showSecret(place, secret) {
  const shown = find("[data-secret]", HTMLElement, place);
  shown.textContent = secret;
  offerCopy(place, shown, secret);
}

/**
 * @param {HTMLElement} place
 * @param {string[]} codes
 * @param {keyof typeof SETS} set
 */
export function showCodes(place, codes, set) {
  const { name, use } = SETS[set];
  find("[data-sheet]", HTMLElement, place).dataset.sheet = set;
  find("[data-codes-name]", HTMLElement, place).textContent = name;
  find("[data-codes-use]", HTMLElement, place).textContent = use;
  const [list, text] = [find("[data-codes]", HTMLElement, place), `${codes.join("\n")}\n`];
  list.replaceChildren(...codes.map((code) => make("li", {}, code)));
  offerCopy(place, list, text);
  find("[data-download]", HTMLElement, place).onclick = () => {
    const href = URL.createObjectURL(
      new Blob([`${name} for ${location.hostname}\n${use}\n\n${text}`], { type: "text/plain" }),
    );
    make("a", { href, download: `${location.hostname}-${set}.txt` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
}

/** @param {HTMLElement} place */
export function forgetSecrets(place) {
  for (const shown of all("[data-secret], [data-qr], [data-codes]", place)) shown.replaceChildren();
  for (const link of all("[data-open]", place)) link.removeAttribute("href");
  for (const button of all("[data-copy], [data-download]", place)) button.onclick = null;
}

/** Has the browser ask before the page is left. Returns the function that stops that. */
export function holdPage() {
  /** @param {Event} event */
  const hold = (event) => event.preventDefault();
  addEventListener("beforeunload", hold);
  return () => removeEventListener("beforeunload", hold);
}

/**
 * @param {HTMLElement} place
 * @param {HTMLElement} shown
 * @param {string} text
 */
function offerCopy(place, shown, text) {
  const button = find("[data-copy]", HTMLElement, place);
  button.dataset.copy ||= button.textContent;
  button.ariaLive = "polite";
  const restore = () => button.replaceChildren(button.dataset.copy ?? "");
  restore();
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      // The browser keeps the clipboard to itself, so the person does the copying.
      getSelection()?.selectAllChildren(shown);
      button.textContent = "Selected";
    }
    setTimeout(restore, 3000);
  };
}

/**
 * Black on white in both colour schemes, since not every scanner reads an inverted code.
 * @param {import("./qr.js").Modules} modules
 */
function draw(modules) {
  const side = modules.length + 2 * QUIET_ZONE;
  const squares = modules.flatMap((row, y) => row.map((dark, x) => (dark ? `M${x} ${y}h1v1h-1z` : "")));
  const [svg, path] = [document.createElementNS(SVG, "svg"), document.createElementNS(SVG, "path")];
  path.setAttribute("d", squares.join(""));
  svg.setAttribute("viewBox", `${-QUIET_ZONE} ${-QUIET_ZONE} ${side} ${side}`);
  // A whole number of pixels to a module keeps the edges sharp.
  svg.setAttribute("width", String(side * Math.max(2, Math.floor(250 / side))));
  svg.role = "img";
  svg.ariaLabel = "QR code for your authenticator app";
  svg.append(path);
  return svg;
}
