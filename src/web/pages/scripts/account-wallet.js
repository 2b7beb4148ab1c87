// The account page's wallet factors.

import { get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { formNamed, repeatedPin } from "./forms.js";
import { panel, when } from "./lists.js";
import { showAuthenticator, showCodes } from "./secrets.js";

panel("wallet", {
  async rows() {
    /** @type {{ factors: string[], secretCodesLeft: number, locked: boolean, lockedUntil: string | null }} */
    const { factors, secretCodesLeft, locked, lockedUntil } = await get("wallet/status");
    const [pin, otp, codes] = ["PINCODE", "OTP", "SECRET_CODES"].map((factor) => factors.includes(factor));
    const lock = locked && `Locked${lockedUntil ? ` until ${when(lockedUntil)}` : ""}. A recovery code opens it.`;
    const removable = factors.length > 1;
    /** @type {(set: boolean, held?: boolean) => import("./lists.js").Row["badges"]} */
    const state = (set, held) => (set ? { [held ? "Locked" : "Set"]: held ? "bad" : "good" } : { "Not set": "plain" });
    return [
      {
        title: "Wallet PIN",
        details: [(pin && lock) || "6 digits that you remember."],
        badges: state(pin, locked),
        actions: {
          [pin ? "Change" : "Set up"]: () => setPin(pin),
          Remove: pin && removable && (() => remove("pincode", "PIN")),
        },
      },
      {
        title: "Wallet authenticator",
        details: [(otp && lock) || "Its own entry in your app. The code you sign in with does not work here."],
        badges: state(otp, locked),
        actions: {
          "Set up": !otp && addAuthenticator,
          Remove: otp && removable && (() => remove("two-factor", "authenticator")),
        },
      },
      {
        title: "Wallet recovery codes",
        details: [codes && `${secretCodesLeft} left`, "Each approves one request, and opens a locked wallet."],
        badges: state(codes),
        actions: { [codes ? "Replace" : "Set up"]: makeRecoveryCodes },
      },
    ];
  },
});

/** @param {boolean} replacing */
async function setPin(replacing) {
  await ask("pin", {}, (values) =>
    replacing
      ? post(
          "wallet/pincode/update",
          { newPincode: repeatedPin(values), refuseCommon: true },
          "Change your wallet PIN. The present one still applies.",
        )
      : post("wallet/pincode/enable", { pincode: repeatedPin(values), refuseCommon: true }, "Add a PIN to your wallet"),
  );
  return "Your wallet PIN is set.";
}

async function addAuthenticator() {
  const { totpURI } = await post("wallet/two-factor/enable", {}, "Add an authenticator to your wallet");
  showAuthenticator(formNamed("scan"), totpURI);
  await ask("scan", {}, ({ code }) => post("wallet/two-factor/verify-totp", { code }));
  return "The wallet authenticator was added.";
}

async function makeRecoveryCodes() {
  const { secretCodes } = await post("wallet/secret-codes/generate", {}, "Make new wallet recovery codes");
  showCodes(formNamed("store"), secretCodes, "wallet-recovery-codes");
  const text = "They work once you confirm, in place of any earlier ones. They are not shown again.";
  await ask("store", { title: "Store your recovery codes", text }, () =>
    post("wallet/secret-codes/confirm", { stored: true }),
  );
  return "Your recovery codes are ready.";
}

/**
 * @param {string} path
 * @param {string} name
 */
async function remove(path, name) {
  await confirmThen(`Remove the wallet ${name}?`, "It will no longer approve transactions.", "Remove", () =>
    post(`wallet/${path}/disable`, {}, `Remove your wallet ${name}`),
  );
  return `The wallet ${name} was removed.`;
}
