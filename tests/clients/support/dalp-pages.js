// The pages of the backend in dalp.js. Each form posts its fields as JSON to its action.

const page = (title, body) => `<!doctype html><html lang="en"><title>${title}</title><link rel="icon" href="data:,">
  <script src="/assets/app.js" defer></script><main><h1>${title}</h1>${body}<p role="status"></p></main></html>`;
const field = (label, name) => `<label>${label} <input name="${name}"></label>`;
const form = (action, fields, button) => `<form action="${action}">${fields}<button>${button}</button></form>`;
const credentials = field("E-mail", "email") + field("Password", "password");
const code = form("/api/auth/two-factor/verify-totp", field("Code", "code"), "Verify");

export const PAGES = {
  "/auth/sign-up": page("Sign up", form("/api/auth/sign-up/email", field("Name", "name") + credentials, "Sign up")),
  "/auth/sign-in": page("Sign in", form("/api/auth/sign-in/email", credentials, "Sign in") + code),
  "/auth/two-factor-setup": page(
    "Set up 2FA",
    form("/api/auth/two-factor/enable", field("Password", "password"), "Enable") + code,
  ),
  "/onboarding": page(
    "Onboarding",
    form("/api/auth/organization/create", field("Name", "name") + field("Slug", "slug"), "Create"),
  ),
  "/": page("Home", ""),
  "/tokens": page(
    "Tokens",
    form("/api/v2/tokens/bond/mints", field("Amount", "amount") + field("PIN", "pin"), "Mint") +
      form("/api/auth/sign-out", "", "Sign out"),
  ),
};

export const SCRIPT = `
for (const form of document.forms) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    const { pin, ...body } = Object.fromEntries(new FormData(form));
    if (pin) body.walletVerification = { secretVerificationCode: pin };
    const headers = { "content-type": "application/json" };
    const response = await fetch(form.getAttribute("action"), { method: "POST", headers, body: JSON.stringify(body) });
    const answer = await response.json();
    document.querySelector("[role=status]").textContent = JSON.stringify(answer);
    const next = new URLSearchParams(location.search).get("redirectTo");
    if (response.ok && next && !answer.totpURI && !answer.twoFactorRedirect) location.assign(next);
  };
}`;
