// The password, the QR code and a first code, then the backup codes.

import { post } from "./api.js";
import { leave, showStep } from "./dom.js";
import { formNamed, onSubmit } from "./forms.js";
import { forgetSecrets, holdPage, showAuthenticator, showCodes } from "./secrets.js";

const [scan, store] = [formNamed("scan"), formNamed("store")];

onSubmit(formNamed("start"), async ({ password }) => {
  const { totpURI, backupCodes } = await post("two-factor/enable", { password });
  showAuthenticator(scan, totpURI);
  showStep("scan");

  onSubmit(scan, async ({ code }) => {
    await post("two-factor/verify-totp", { code });
    forgetSecrets(scan);
    showCodes(store, backupCodes, "backup-codes");
    showStep("store");

    const release = holdPage();
    onSubmit(store, () => {
      release();
      return leave();
    });
  });
});
