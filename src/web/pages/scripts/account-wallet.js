// The account page's wallet factors.

import { get, post } from "./api.js";
import { ask, confirmThen } from "./dialogs.js";
import { formNamed, repeatedPin } from "./forms.js";
import { resume } from "./kept.js";
import { danger, panel, when } from "./lists.js";
import { showAuthenticator, showCodes } from "./secrets.js";
import { beginSetup, finishSetup, forgetSetup, openSetup } from "./wallet-steps.js";

panel("wallet", {
  async unfinished() {
    // Both kinds of codes use one dialog, and the backup codes are in force already.
    const step = !(await resume("backup codes")) && (await openSetup());
    return step ? () => carryOn(step) : undefined;
  },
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
          Remove: pin && removable && danger(() => remove("pincode", "PIN")),
        },
      },
      {
        title: "Wallet authenticator",
        details: [(otp && lock) || "Its own entry in your app. The code you sign in with does not work here."],
        badges: state(otp, locked),
        actions: {
          "Set up": !otp && addAuthenticator,
          Remove: otp && removable && danger(() => remove("two-factor", "authenticator")),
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
  forgetSetup();
  return "Your wallet PIN is set.";
}

function addAuthenticator() {
  return setUp("two-factor/enable", "Add an authenticator to your wallet");
}

function makeRecoveryCodes() {
  return setUp("secret-codes/generate", "Make new wallet recovery codes");
}

/**
 * A set-up that another tab has open comes first, since a new one would void it.
 * @param {string} path
 * @param {string} prompt
 */
async function setUp(path, prompt) {
  return carryOn((await openSetup()) ?? (await beginSetup(path, {}, prompt)));
}

/** @param {import("./kept.js").Step} step */
async function carryOn(step) {
  const { totpURI, secretCodes } = step.value;
  try {
    if (totpURI) {
      showAuthenticator(formNamed("scan"), totpURI);
      await ask("scan", {}, ({ code }) => finishSetup(step, "two-factor/verify-totp", { code }));
      return "The wallet authenticator was added.";
    }
    showCodes(formNamed("store"), secretCodes, "wallet-recovery-codes");
    const text = "They work once you confirm, in place of any earlier ones. They are not shown again.";
    await ask("store", { title: "Store your recovery codes", text }, () =>
      finishSetup(step, "secret-codes/confirm", { stored: true }),
    );
    return "Your recovery codes are ready.";
  } catch (cancelled) {
    step.drop();
    throw cancelled;
  }
}

/**
 * @param {string} path
 * @param {string} name
 */
async function remove(path, name) {
  await confirmThen(`Remove the wallet ${name}?`, "It will no longer approve transactions.", "Remove", () =>
    post(`wallet/${path}/disable`, {}, `Remove your wallet ${name}`),
  );
  forgetSetup();
  return `The wallet ${name} was removed.`;
}
