// The lists of held requests, and the viewer's approval keys.

import { asker, headline, STATUSES } from "./approval-words.js";
import { get, post } from "./console.js";
import { find, toast } from "./dom.js";
import { formNamed, onSubmit } from "./forms.js";
import { panel, when } from "./lists.js";
import { createCredential, signChallenge } from "./passkeys.js";

/** @typedef {import("./approval-words.js").Held} Held */

/** @param {Held} held */
function row(held) {
  const [label, tone] = STATUSES[held.status];
  const sum = (/** @type {"count" | "approved"} */ part) => held.needs.reduce((total, group) => total + group[part], 0);
  const isPending = held.status === "pending";
  const isYours = isPending && held.you.mayApprove;
  return {
    title: headline(held),
    badges: { [isYours ? "Waiting for you" : label]: tone },
    details: [asker(held), when(held.createdAt), isPending && `${sum("approved")} of ${sum("count")} approved`],
    actions: { [isYours ? "Review" : "View"]: () => open(held.id) },
  };
}

/** @param {string} id */
async function open(id) {
  location.assign(`/_gateway/approvals/${id}`);
  return undefined;
}

// First, since it is what tells the gateway of a role that a backend keeps.
const standing = get("approval-keys").catch(() => undefined);

const loadOpen = panel("open", {
  empty: "Nothing waits for approval.",
  rows: async () => {
    await standing;
    return (await get("approvals", { status: "open", limit: "500" })).approvals.map(row);
  },
});

panel("ended", {
  empty: "None.",
  rows: async () => {
    /** @type {Held[]} */
    const all = (await get("approvals")).approvals;
    return all.filter(({ status }) => status !== "pending" && status !== "approved").map(row);
  },
});

const loadKeys = panel("keys", {
  empty: "You have none.",
  async rows() {
    const { keys, required, approver, eligibleAt } = await get("approval-keys");
    const isLater = (/** @type {string} */ time) => approver && Date.parse(time) > Date.now() + 60_000;
    const note = find("#standing", HTMLElement);
    note.textContent = [
      !approver && "Your role does not approve requests. You can follow your own here.",
      approver && required && keys.length === 0 && "To approve, add an approval key below.",
      isLater(eligibleAt) && `Your role or factor is new, so you can approve from ${when(eligibleAt)}.`,
    ]
      .filter(Boolean)
      .join(" ");
    note.hidden = note.textContent === "";
    return keys.map((/** @type {any} */ key) => ({
      title: key.name ?? "Approval key",
      details: [`Added ${when(key.createdAt)}`, isLater(key.eligibleAt) && `approves from ${when(key.eligibleAt)}`],
      actions: {
        async Remove() {
          await post(`approval-keys/${key.id}/remove`, { assertion: await signChallenge(key.removeOptions) });
          return "The key is removed.";
        },
      },
    }));
  },
});

const form = formNamed("add-key");
onSubmit(form, async ({ name }) => {
  const { options, state, keyOptions } = await get("approval-keys/options");
  if (keyOptions) toast("First use a key that you have already, then the new one.");
  const assertion = keyOptions ? await signChallenge(keyOptions) : undefined;
  const response = await createCredential(options);
  await post("approval-keys", { name: name?.trim() || undefined, state, response, assertion }, "Add an approval key");
  form.reset();
  await Promise.all([loadKeys(), loadOpen()]);
  toast("The approval key is added.");
});
