// What each role may do, in words.

import { get } from "./api.js";
import { find, make } from "./dom.js";

/**
 * @typedef {object} Role
 * @property {string} name
 * @property {Record<string, string[]>} permissions
 * @property {boolean} grantable
 * @property {string[]} signsIn
 */

/**
 * The weakest first.
 * @returns {Promise<Role[]>}
 */
export async function listRoles() {
  /** @type {{ roles: Role[] }} */
  const { roles } = await get("organization/list-roles");
  /** @param {Role} role */
  const rank = (role) => ["admin", "owner"].indexOf(role.name) * 2 + Number(where(role, "write") !== "");
  return roles.sort((one, other) => rank(one) - rank(other));
}

/**
 * A sentence for each kind of power.
 * @param {Role} role
 */
export function powers(role) {
  const [read, write] = [where(role, "read"), where(role, "write")];
  const access =
    read === write ? [read && `Reads and writes ${read}`] : [read && `Reads ${read}`, write && `Writes ${write}`];
  return [
    ...(read || write ? access : ["Neither reads nor writes"]),
    role.signsIn.length > 0 ? "Can sign transactions" : "Cannot sign",
    manages(role) && "Manages members and the organization’s settings",
    role.name === "owner" && "Appoints owners, revokes anyone’s keys, and can delete the organization",
  ].filter((power) => typeof power === "string" && power !== "");
}

/**
 * Fills a form's role picker, and says under it what the chosen role may do.
 * @param {string} form
 * @param {Role[]} roles
 * @param {string} [chosen]
 */
export function offerRoles(form, roles, chosen) {
  const picker = find(`#${form}-role`, HTMLSelectElement);
  const options = roles.map((role) => new Option(`${role.name}: ${summary(role)}`, role.name, role.name === chosen));
  picker.replaceChildren(...options);
  picker.onchange = () => {
    const role = roles[picker.selectedIndex];
    const items = (role ? powers(role) : []).map((power) => make("li", {}, power));
    find(`#${form}-role-hint`, HTMLElement).replaceChildren(...items);
  };
  picker.dispatchEvent(new Event("change"));
}

/** @param {Role} role */
function summary(role) {
  const most = role.signsIn.length > 0 ? "can sign" : where(role, "write") ? "writes, cannot sign" : "read only";
  if (role.name === "owner") return `${most}, manages everything`;
  if (manages(role)) return `${most}, manages members`;
  return where(role, "read") || where(role, "write") ? most : "no permissions";
}

/** @param {Role} role */
function manages({ name }) {
  return name === "owner" || name === "admin";
}

/**
 * @param {Role} role
 * @param {string} action
 */
function where({ permissions }, action) {
  const namespaces = Object.keys(permissions).filter((namespace) => permissions[namespace].includes(action));
  if (namespaces.includes("*")) return "everywhere";
  return namespaces.length > 0 ? `in ${namespaces.join(", ")}` : "";
}
