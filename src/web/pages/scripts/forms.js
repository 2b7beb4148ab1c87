// Submitting forms, and saying what is wrong beside the field that it concerns.

import { Cancelled, Problem } from "./api.js";
import { all, find, make } from "./dom.js";
import { parseExactly } from "./json.js";

/** @typedef {Record<string, string>} Values */

/** Refusals that name no field, and the field that each is about. @type {Record<string, string>} */
const FIELD_OF = {
  INVALID_EMAIL_OR_PASSWORD: "[autocomplete=current-password]",
  INVALID_PASSWORD: "[autocomplete=current-password]",
  PASSWORD_TOO_SHORT: "[autocomplete=new-password]",
  PASSWORD_TOO_LONG: "[autocomplete=new-password]",
  PASSWORD_TOO_WEAK: "[autocomplete=new-password]",
  INVALID_CODE: "[name=code]",
  INVALID_BACKUP_CODE: "[name=code]",
  USER_IS_ALREADY_A_MEMBER_OF_THIS_ORGANIZATION: "[name=email]",
  USER_IS_ALREADY_INVITED_TO_THIS_ORGANIZATION: "[name=email]",
};

/** The API's words, where they are meant for programmers. @type {Record<string, string>} */
const PLAINER = { ORGANIZATION_ALREADY_EXISTS: "This short name is taken. Choose another." };

/** @param {string} id */
export function formNamed(id) {
  return find(`#${id}`, HTMLFormElement);
}

/**
 * @param {HTMLFormElement} form
 * @param {(values: Values) => unknown} submit
 */
export function onSubmit(form, submit) {
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(form, () => {
      checkFields(form);
      return submit(Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)])));
    });
  };
  form.oninput = ({ target }) => {
    if (target instanceof HTMLElement) mark(target.closest("fieldset") ?? target, "");
  };
}

/**
 * Runs one task at a time for a form or panel, and shows there what goes wrong.
 * @param {HTMLElement} place
 * @param {() => unknown} task
 */
export async function attempt(place, task) {
  if (place.dataset.busy) return;
  clearProblems(place);
  place.dataset.busy = "true";
  try {
    await task();
  } catch (error) {
    showProblem(place, error);
  } finally {
    delete place.dataset.busy;
  }
}

/** @param {HTMLElement} place */
export function clearProblems(place) {
  for (const message of all(".error, .alert", place)) message.textContent = "";
  for (const field of all("[aria-invalid]", place)) field.ariaInvalid = null;
}

/**
 * @param {HTMLElement} place
 * @param {unknown} error
 */
export function showProblem(place, error) {
  if (error instanceof Cancelled) return;
  if (!(error instanceof Problem)) reportError(error);
  const problem =
    error instanceof Problem ? error : new Problem("Something went wrong. Reload the page and try again.");
  const { field: name, retryAfter } = problem.data;
  const selector =
    FIELD_OF[problem.code] ?? (name && `[name="${CSS.escape(name.replace(/\[\d+\]$/, ""))}"][aria-describedby]`);
  const field = selector ? all(`${selector}:not([hidden])`, place)[0] : undefined;

  let message = PLAINER[problem.code] ?? problem.message;
  if (name && message.startsWith(`${name}: `)) message = `This ${message.slice(name.length + 2)}.`;
  if (retryAfter && retryAfter > 1) {
    const wait = retryAfter < 120 ? `${retryAfter} seconds` : `${Math.ceil(retryAfter / 60)} minutes`;
    message = `${message.replace(" Wait a little and try again.", "")} Try again in ${wait}.`;
  }
  if (!field) {
    const alert = find(".alert", HTMLElement, place);
    alert.textContent = message;
    return alert.scrollIntoView({ block: "nearest" });
  }
  mark(field, message);
  field.closest("details")?.setAttribute("open", "");
  const input = field.matches("fieldset") ? all("input:enabled", field)[0] : field;
  input?.focus();
  if (input instanceof HTMLInputElement) input.select();
}

/**
 * @param {string} field
 * @param {string} message
 */
export function invalid(field, message) {
  return new Problem(message, "", { field });
}

/**
 * The PIN, if it was typed the same way twice.
 * @param {Values} values
 */
export function repeatedPin({ pincode, repeated }) {
  if (pincode !== repeated) throw invalid("repeated", "The two PINs differ.");
  return pincode;
}

/**
 * What was typed into a metadata field, or null for nothing.
 * @param {string} text
 * @returns {object | null}
 */
export function typedMetadata(text) {
  if (text.trim() === "") return null;
  try {
    if (text.trim().startsWith("{")) return parseExactly(text.trim());
  } catch {
    // The browser's own words would be meant for programmers.
  }
  throw invalid("metadata", 'Write a JSON object with straight quotes, such as {"team": "treasury"}.');
}

/**
 * Suggests a short name for an organization until the person types their own.
 * @param {HTMLFormElement} form
 */
export function suggestSlug(form) {
  const [name, slug] = [find("[name=name]", HTMLInputElement, form), find("[name=slug]", HTMLInputElement, form)];
  let suggested = "";
  name.addEventListener("input", () => {
    if (slug.value && slug.value !== suggested) return;
    const words = name.value.toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
    suggested = [...words.join("-")].slice(0, 64).join("");
    slug.value = suggested;
    mark(slug, "");
  });
}

/**
 * Addresses are left to the server, which takes some that browsers do not.
 * @param {HTMLFormElement} form
 */
function checkFields(form) {
  for (const input of form.querySelectorAll("input")) {
    if (input.validity.patternMismatch) throw invalid(input.name, input.title);
    if (!input.validity.valueMissing) continue;
    throw invalid(input.name, input.type === "checkbox" ? "Tick the box to continue." : input.title || "Fill this in.");
  }
}

/**
 * @param {HTMLElement} field
 * @param {string} message
 */
function mark(field, message) {
  const error = document.getElementById(`${field.id}-error`);
  if (!error) return;
  error.textContent = message;
  field.ariaInvalid = message ? "true" : null;
}

// A new password is typed once, so it must be possible to look at it.
for (const input of document.querySelectorAll("input")) {
  if (input.autocomplete !== "new-password") continue;
  const toggle = make("button", { type: "button", className: "link reveal" });
  /** @param {boolean} shown */
  const show = (shown) => {
    input.type = shown ? "text" : "password";
    toggle.textContent = shown ? "Hide" : "Show";
  };
  toggle.onclick = () => show(input.type === "password");
  // Password managers save only what is sent from a password field.
  for (const event of ["submit", "reset"]) input.form?.addEventListener(event, () => show(false));
  show(false);
  input.spellcheck = false;
  input.after(toggle);
}
