// Onboarding and invitations. A page has only the forms that its visitor can use.

import { post } from "./api.js";
import { find, leave } from "./dom.js";
import { attempt, invalid, onSubmit, suggestSlug } from "./forms.js";
import { skipIfDone } from "./tabs.js";

for (const form of document.forms) {
  const { choose: organizationId, invitation: invitationId, declined, page } = form.dataset;
  if (organizationId) {
    onSubmit(form, () => finish("set-active", { organizationId }));
  } else if (invitationId) {
    onSubmit(form, () => finish("accept-invitation", { invitationId }));
    find("[data-decline]", HTMLElement, form).onclick = () =>
      attempt(form, () => finish("reject-invitation", { invitationId }, declined));
  } else if (page) {
    onSubmit(form, ({ link }) => leave(`${page}${page.includes("?") ? "&" : "?"}id=${idIn(link)}`));
  } else {
    suggestSlug(form);
    onSubmit(form, ({ name, slug }) => finish("create", { name, slug }));
  }
}

/**
 * @param {string} action
 * @param {object} body
 * @param {string} [next]
 */
async function finish(action, body, next) {
  await skipIfDone();
  await post(`organization/${action}`, body);
  await leave(next);
}

/**
 * Only the id is taken from a pasted link, never where it points.
 * @param {string} link
 */
function idIn(link) {
  const id = link.trim().match(/^(?:.*[?&]id=)?([\w-]+)(?:[&#].*)?$/)?.[1];
  if (!id) throw invalid("link", "This is not an invitation link. Paste the whole link.");
  return id;
}
