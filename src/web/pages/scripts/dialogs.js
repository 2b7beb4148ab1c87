// The forms that open over a page, among them the one that makes a stale session fresh.

import { Cancelled, post, whenStale } from "./api.js";
import { all, find } from "./dom.js";
import { attempt, clearProblems, formNamed, onSubmit } from "./forms.js";
import { begin, resume } from "./kept.js";
import { provePasskey } from "./passkeys.js";
import { forgetSecrets, showSecret } from "./secrets.js";
import { confirmAtProvider, confirmations } from "./sso.js";

/**
 * @typedef {object} Wording
 * @property {string} [title]
 * @property {string} [text]
 * @property {string} [action]
 * @property {boolean} [danger]
 * @property {boolean} [insist] It shows a secret that is already in force, so only its own button closes it.
 * @property {import("./forms.js").Values} [values] What the fields start with.
 */

/**
 * Opens a dialog until `submit` succeeds. Rejects with Cancelled if it is closed first.
 * @template Result
 * @param {string} id
 * @param {Wording} wording
 * @param {(values: import("./forms.js").Values) => Result | Promise<Result>} submit
 * @returns {Promise<Result>}
 */
export function ask(id, wording, submit) {
  const form = formNamed(id);
  const dialog = find(`dialog:has(#${id})`, HTMLDialogElement);
  form.reset();
  clearProblems(form);
  for (const part of /** @type {const} */ (["title", "text", "action"])) {
    const text = wording[part];
    if (text) find(`[data-text=${part}]`, HTMLElement, form).textContent = text;
  }
  for (const [name, value] of Object.entries(wording.values ?? {})) {
    Object.assign(find(`[name=${name}]`, HTMLElement, form), { value });
  }
  find("[type=submit]", HTMLElement, form).classList.toggle("danger", wording.danger === true);
  const cancel = find("[data-cancel]", HTMLElement, form);
  cancel.hidden = wording.insist === true;
  cancel.onclick = () => form.dataset.busy || dialog.close();
  // Escape must not throw away a secret that is shown once, or one that is on its way.
  dialog.oncancel = (event) => (wording.insist || form.dataset.busy) && event.preventDefault();
  dialog.showModal();

  return new Promise((resolve, reject) => {
    /** @type {{ result: Result } | undefined} */
    let done;
    /** @type {Promise<unknown>} */
    let submitted = Promise.resolve();
    onSubmit(form, (values) => {
      submitted = (async () => {
        done = { result: await submit(values) };
        dialog.close();
      })();
      return submitted;
    });
    dialog.onclose = async () => {
      // Browsers let a second Escape through whatever the page says.
      if (wording.insist && !done) return dialog.showModal();
      await submitted.catch(() => {});
      form.reset();
      forgetSecrets(form);
      if (done) resolve(done.result);
      else reject(new Cancelled());
    };
  });
}

/**
 * Asks before something that cannot be undone.
 * @template Result
 * @param {string} title
 * @param {string} text
 * @param {string} action
 * @param {() => Promise<Result>} run
 */
export function confirmThen(title, text, action, run) {
  return ask("confirm", { title, text, action, danger: true }, run);
}

/**
 * Shows a secret that the gateway will not show again.
 * @param {string} title
 * @param {string} text
 * @param {string} secret
 */
export async function reveal(title, text, secret) {
  await showRevealed(await begin(REVEALED, { title, text, secret }));
}

/** @param {import("./kept.js").Step} step */
async function showRevealed({ value: { title, text, secret }, finish }) {
  showSecret(formNamed("reveal"), secret);
  await ask("reveal", { title, text, insist: true }, finish);
}

const REVEALED = `secret of ${location.pathname}`;
resume(REVEALED).then((step) => step && showRevealed(step));

/** Calls that find the session stale together share one dialog. @type {Promise<unknown> | undefined} */
let confirming;

whenStale(() => {
  confirming ??= reauthenticate().finally(() => {
    confirming = undefined;
  });
  return confirming;
});

async function reauthenticate() {
  const form = formNamed("reauthenticate");
  let confirmed = false;
  const finish = () => {
    confirmed = true;
    form.closest("dialog")?.close();
  };
  confirmations.onmessage = finish;
  for (const button of all("#use-provider", form)) button.onclick = () => attempt(form, confirmAtProvider);
  find("[type=submit]", HTMLElement, form).hidden = document.body.dataset.password === "false";
  for (const button of all("#use-passkey", form)) {
    button.onclick = () =>
      attempt(form, async () => {
        await post("reauthenticate", { response: await provePasskey() });
        finish();
      });
  }
  await ask("reauthenticate", {}, ({ password }) => post("reauthenticate", { password })).catch((error) => {
    if (!confirmed) throw error;
  });
}
