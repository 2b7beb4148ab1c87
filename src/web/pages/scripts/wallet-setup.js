// A wallet's first factors: a PIN, then recovery codes.

import "./dialogs.js";
import { Problem, post } from "./api.js";
import { leave, showStep } from "./dom.js";
import { formNamed, invalid, onSubmit, repeatedPin } from "./forms.js";
import { holdPage, showCodes } from "./secrets.js";

const store = formNamed("store");
/** Set once the gateway has it, so that a second try does not set it again. */
let pin = "";

onSubmit(formNamed("pin"), async (values) => {
  if (!pin) {
    await post("wallet/pincode/enable", { pincode: repeatedPin(values), refuseCommon: true });
    pin = values.pincode;
  }
  await makeCodes();
  showStep("store");

  const release = holdPage();
  onSubmit(store, async () => {
    await post("wallet/secret-codes/confirm", { stored: true }).catch(async (error) => {
      if (!(error instanceof Problem && error.code === "WALLET_SETUP_NOT_FOUND")) throw error;
      await makeCodes();
      store.reset();
      throw invalid("stored", "Those codes expired before they were confirmed. Store these new ones instead.");
    });
    release();
    await leave();
  });
});

/** The wallet has a factor by now, so this takes the PIN that was just chosen. */
async function makeCodes() {
  const walletVerification = { verificationType: "PINCODE", secretVerificationCode: pin };
  const { secretCodes } = await post("wallet/secret-codes/generate", { walletVerification });
  showCodes(store, secretCodes, "wallet-recovery-codes");
}
