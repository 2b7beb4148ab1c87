// A wallet's first factors: a PIN, then recovery codes.

import "./dialogs.js";
import { Problem, post } from "./api.js";
import { all, leave, markCodesStep, onCodesStep, showStep } from "./dom.js";
import { attempt, formNamed, invalid, onSubmit, repeatedPin } from "./forms.js";
import { holdPage, showCodes } from "./secrets.js";
import { skipIfDone } from "./tabs.js";
import { beginSetup, finishSetup, openSetup } from "./wallet-steps.js";

const store = formNamed("store");
/** Set once the gateway has it, so that a second try does not set it again. */
let pin = "";
/** The codes on show. @type {import("./kept.js").Step | undefined} */
let step;
let release = () => {};

onSubmit(formNamed("pin"), async (values) => {
  if (!pin) {
    const open = await openSetup();
    if (open?.value.secretCodes) return show(open);
    await skipIfDone();
    await post("wallet/pincode/enable", { pincode: repeatedPin(values), refuseCommon: true });
    pin = values.pincode;
    markCodesStep();
  }
  show(await makeCodes());
});

for (const button of all("[data-later]")) {
  button.onclick = () => attempt(formNamed("pin"), () => post("wallet/put-off").then(() => leave()));
}

onSubmit(store, async () => {
  if (!step) return show(await makeCodes());
  await finishSetup(step, "secret-codes/confirm", { stored: true }).catch(async (error) => {
    if (!(error instanceof Problem && error.code === "WALLET_SETUP_NOT_FOUND")) throw error;
    show(await makeCodes());
    throw invalid("stored", "Those codes expired before they were confirmed. Store these new ones instead.");
  });
  release();
  await leave();
});

if (onCodesStep) {
  showStep("store");
  attempt(store, async () => {
    const open = await openSetup();
    show(open?.value.secretCodes ? open : await makeCodes());
  }).then(() => step ?? leave());
}

/** The wallet has a factor by now. This takes the PIN that was just chosen; after a reload the dialog asks for it. */
function makeCodes() {
  const walletVerification = pin ? { verificationType: "PINCODE", secretVerificationCode: pin } : undefined;
  return beginSetup("secret-codes/generate", { walletVerification }, "Make wallet recovery codes");
}

/** @param {import("./kept.js").Step} shown */
function show(shown) {
  step = shown;
  markCodesStep();
  store.reset();
  showCodes(store, step.value.secretCodes, "wallet-recovery-codes");
  showStep("store");
  release();
  release = holdPage();
}
