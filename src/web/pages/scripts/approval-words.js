// A held request as the API gives it, and in words.

/**
 * @typedef {{ id: string, email: string, name: string }} Person
 * @typedef {object} Held
 * @property {string} id
 * @property {"pending" | "approved" | "used" | "rejected" | "cancelled" | "expired"} status
 * @property {Person} requester
 * @property {{ id: string, name: string | null } | null} key
 * @property {string} route
 * @property {string} host
 * @property {string} method
 * @property {string} path
 * @property {{ asset?: string, amount?: string, destinations?: string[], destinations_omitted?: number }} facts
 * @property {string} summary
 * @property {string} digest
 * @property {string[]} rules
 * @property {{ roles: string[], count: number, approved: number }[]} needs
 * @property {(Person & { with: string, at: string })[]} approvers
 * @property {string} createdAt
 * @property {string | null} readyAt
 * @property {string} expiresAt
 * @property {string | null} endedAt
 * @property {Person | null} endedBy
 * @property {string | null} reason
 * @property {{ target: string, contentType: string, bodyBytes: number, body?: string, bodyBase64?: string } | null} [request]
 * @property {You} you
 * @typedef {object} You
 * @property {boolean} mayApprove
 * @property {boolean} mayReject
 * @property {boolean} mayCancel
 * @property {boolean} [withWallet]
 * @property {object | null} [keyOptions]
 * @property {{ code: string, message: string, data: { reason?: string, eligibleAt?: string } }} [refusal]
 */

/** @type {Record<Held["status"], [string, "good" | "bad" | "plain"]>} */
export const STATUSES = {
  pending: ["Waiting", "plain"],
  approved: ["Approved", "good"],
  used: ["Sent", "good"],
  rejected: ["Rejected", "bad"],
  cancelled: ["Cancelled", "plain"],
  expired: ["Expired", "plain"],
};

/** Characters that do not show, or that reorder their neighbours. */
export const UNSEEN = /((?![\n\t ])[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}])/gu;

/** @param {string} text */
export function visible(text) {
  return text.replace(UNSEEN, (unseen) => `\\u{${unseen.codePointAt(0)?.toString(16)}}`);
}

/** With its route, since a mint and a transfer can have the same facts. @param {Held} held */
export function headline({ route, summary, method, path }) {
  return visible(summary ? `${route}: ${summary}` : `${method} ${path}`);
}

/** A name is the requester's own choice, so the address says who it is. @param {Held} held */
export function asker({ requester, key }) {
  return visible(key ? `An API key of ${requester.email}` : requester.email);
}

/** Never by way of a number, which would round it. @param {string} amount */
export function grouped(amount) {
  return amount.replace(/^\d+/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, ","));
}
