// The freeze's page. The server draws it, so each change loads it anew.

import { post } from "./console.js";
import { all, find } from "./dom.js";
import { attempt, clearProblems, formNamed, onSubmit } from "./forms.js";

const [form, dialog] = [formNamed("freeze"), find("dialog:has(#freeze)", HTMLDialogElement)];
find("[data-cancel]", HTMLButtonElement, form).onclick = () => dialog.close();

for (const button of all("[data-freeze]")) {
  button.onclick = () => {
    const scope = button.dataset.freeze;
    const who = scope === "deployment" ? "Nobody in any organization" : "Nobody in your organization";
    find("[data-about]", HTMLElement, form).textContent = `${who} can sign until the freeze is lifted.`;
    clearProblems(form);
    onSubmit(form, async ({ reason }) => {
      await post("freeze", { scope, reason });
      location.reload();
    });
    dialog.showModal();
  };
}

for (const button of all("[data-lift]")) {
  const organizationId = button.dataset.lift;
  button.onclick = () =>
    attempt(find("#state", HTMLElement), async () => {
      const whose = button.closest("li")?.querySelector("bdi")?.textContent;
      await post(
        "freeze/lift",
        organizationId ? { organizationId } : { scope: "deployment" },
        `Lift the freeze: ${whose}`,
      );
      location.reload();
    });
}

for (const time of document.querySelectorAll("time")) time.textContent = new Date(time.dateTime).toLocaleString();
