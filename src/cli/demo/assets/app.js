// The demo's page. It uses plain `fetch`: wallet.js asks for the PIN when the gateway wants one.

/** @typedef {{ symbol: string, name: string, balance: string }} Token */

/** @type {Record<string, string>} */
const FACTORS = { PINCODE: "PIN", OTP: "wallet authenticator", SECRET_CODES: "recovery code" };

const form = /** @type {HTMLFormElement} */ (byId("transfer"));
const picker = /** @type {HTMLSelectElement} */ (byId("symbol"));

form.onsubmit = async (event) => {
  event.preventDefault();
  if (form.dataset.busy) return;
  form.dataset.busy = "true";
  byId("problem").textContent = byId("receipt").textContent = "";
  await transfer().catch(complain);
  delete form.dataset.busy;
};
load().catch(complain);

async function transfer() {
  const { symbol, amount, to } = Object.fromEntries(new FormData(form));
  const what = `${BigInt(String(amount)).toLocaleString()} ${symbol} to ${to}`;
  const { transaction, approvedWith } = await call(`/api/v2/tokens/${symbol}/transfers`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ to, amount }),
  });
  await load();
  byId("receipt").textContent = `Sent ${what}, approved with your ${FACTORS[approvedWith]}. Transaction ${transaction}`;
}

async function load() {
  /** @type {{ tokens: Token[], user: { email: string, role: string } }} */
  const { tokens, user } = await call("/api/v2/tokens");
  byId("email").textContent = user.email;
  byId("role").textContent = user.role;
  byId("balances").replaceChildren(...tokens.map(balanceCard));
  if (picker.length === 0) picker.append(...tokens.map(({ symbol }) => new Option(symbol)));
}

/** @param {Token} token */
function balanceCard({ symbol, name, balance }) {
  const card = Object.assign(document.createElement("li"), { className: "panel" });
  const label = Object.assign(document.createElement("p"), { className: "hint", textContent: name });
  const figure = Object.assign(document.createElement("strong"), { textContent: BigInt(balance).toLocaleString() });
  card.append(label, figure, ` ${symbol}`);
  return card;
}

/**
 * @param {string} path
 * @param {RequestInit} [init]
 */
async function call(path, init) {
  const response = await fetch(path, init);
  const answer = await response.json();
  if (response.ok) return answer;
  if (answer.code === "APPROVAL_REQUIRED") {
    throw new Error(
      "This needs a second person. Have the approver open Approvals in a private window, then send it again.",
    );
  }
  // A step is missing, such as signing in. Loading the page again leads through it and back here.
  if (answer.data?.location) location.reload();
  throw new Error(
    answer.code === "WALLET_VERIFICATION_REQUIRED" ? "Not approved, so nothing was sent." : answer.message,
  );
}

/** @param {Error} error */
function complain(error) {
  byId("problem").textContent = error.message;
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}
