// The QR code and a first code, then the backup codes. Only a stale session gives its password first.

import "./dialogs.js";
import { Problem, post } from "./api.js";
import { find, leave, markCodesStep, onCodesStep, showStep } from "./dom.js";
import { attempt, formNamed, onSubmit, showProblem } from "./forms.js";
import { begin, resume } from "./kept.js";
import { forgetSecrets, holdPage, showAuthenticator, showCodes } from "./secrets.js";
import { skipIfDone } from "./tabs.js";

const [start, scan, store] = [formNamed("start"), formNamed("scan"), formNamed("store")];

onSubmit(start, async ({ password }) => {
  await skipIfDone();
  await enrol(password);
});

if (onCodesStep) {
  start.hidden = true;
  resume("backup codes").then((step) => (step ? showBackupCodes(step) : leave()));
} else if (start.dataset.fresh === "true") {
  attempt(start, enrol);
} else {
  resume("enrolment").then((step) => step && showScan(step));
}

/**
 * Tabs that open together take turns, so that they all show the one key that counts.
 * @param {string} [password]
 */
function enrol(password) {
  return navigator.locks.request("dalp.enrolment", async () => {
    const step = await resume("enrolment");
    showScan(step ?? (await begin("enrolment", await post("two-factor/enable", { password }))));
  });
}

/** @param {import("./kept.js").Step} step */
function showScan(step) {
  showAuthenticator(scan, step.value.totpURI);
  showStep("scan");

  const startAgain = () => {
    step.drop();
    for (const form of [start, scan]) form.reset();
    showStep("start");
  };
  find("[data-again]", HTMLElement, scan).onclick = () => {
    startAgain();
    if (start.dataset.fresh === "true") attempt(start, enrol);
  };

  onSubmit(scan, async ({ code }) => {
    await skipIfDone();
    try {
      await post("two-factor/verify-totp", { code });
    } catch (error) {
      if (!(error instanceof Problem && error.code === "TOTP_NOT_ENABLED")) throw error;
      startAgain();
      return showProblem(start, new Problem("The set-up was begun again in another browser. Start over here."));
    }
    const codes = await begin("backup codes", step.value.backupCodes);
    markCodesStep();
    step.finish();
    forgetSecrets(scan);
    showBackupCodes(codes);
  });
}

/** @param {import("./kept.js").Step} step */
function showBackupCodes(step) {
  showCodes(store, step.value, "backup-codes");
  showStep("store");
  const release = holdPage();
  onSubmit(store, () => {
    step.finish();
    release();
    return leave();
  });
}
