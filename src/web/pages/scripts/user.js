// One user, for a platform admin.

import { get, post } from "./api.js";
import { confirmThen } from "./dialogs.js";
import { find, leave } from "./dom.js";
import { describeKey, revoking } from "./key-rows.js";
import { danger, day, panel, viewerId, when } from "./lists.js";
import { describeSession, onceConfirmed } from "./session-rows.js";
import { actionsOn } from "./user-actions.js";

/**
 * @typedef {object} Details
 * @property {import("./user-actions.js").User} user
 * @property {string | null} lastSignIn
 * @property {boolean} hasPassword
 * @property {boolean} recovering
 * @property {boolean} bannedByOperator
 * @property {number | null} backupCodesLeft
 * @property {string[]} walletFactors
 * @property {boolean} walletClaimed
 * @property {boolean} walletLocked
 * @property {{ id: string, name: string, slug: string, role: string, joinedAt: string, signsIn: string[] }[]} organizations
 * @property {import("./key-rows.js").Key[]} apiKeys
 */
/** @typedef {import("./lists.js").Row} Row */

/** @type {Record<string, string>} */
const FACTORS = { PINCODE: "PIN", OTP: "Authenticator", SECRET_CODES: "Recovery codes" };

const { subject: userId = "", mail } = find("#facts", HTMLElement).dataset;
/** @returns {Promise<Details>} */
const fetchDetails = () => get("admin/get-user-details", { id: userId });
let details = fetchDetails();
/** @type {(() => Promise<void>)[]} */
const loaders = [];

/**
 * An action in one panel can change them all.
 * @param {string} id
 * @param {(details: Details) => Row[] | Promise<Row[]>} rowsOf
 * @param {string} [empty]
 */
function section(id, rowsOf, empty) {
  const rows = async () => {
    const all = await rowsOf(await details);
    if (userId !== viewerId) return all;
    return all.map((row) => ({ ...row, actions: { Show: row.actions?.Show } }));
  };
  const after = () => {
    details = fetchDetails();
    return Promise.all(loaders.map((load) => load()));
  };
  const load = panel(id, { rows, empty, after });
  loaders.push(load);
  return load;
}

section("overview", ({ user, lastSignIn }) => [
  {
    title: "E-mail address",
    details: [user.email],
    badges: user.emailVerified ? { Verified: "good" } : { "Not verified": "warn" },
  },
  {
    title: "Last sign-in",
    details: [lastSignIn ? when(lastSignIn) : "None on record", `Account created ${day(user.createdAt)}`],
    badges: { Suspended: user.banned && "bad" },
  },
  {
    title: "Platform role",
    details: [user.role === "admin" ? "Platform admin: manages every user." : "User: manages only their own account."],
    actions: actionsOn(user).platformRole,
  },
]);

section(
  "organizations",
  ({ organizations }) =>
    organizations.map(({ name, slug, role, joinedAt, signsIn }) => ({
      title: name,
      details: [slug, `Joined ${day(joinedAt)}`],
      badges: { [role]: "plain", "Can sign": signsIn.length > 0 && "sign" },
    })),
  "They belong to no organization.",
);

section("factors", async ({ user, hasPassword, recovering, backupCodesLeft }) => {
  /** @type {{ passkeys: { id: string, name: string | null, createdAt: string }[] }} */
  const { passkeys } = await post("admin/list-user-passkeys", { userId });
  const { resetLink, resetTwoFactor } = actionsOn(user);
  const mailLink = () =>
    post("request-password-reset", { email: user.email }).then(
      () => `A link is on its way to ${user.email}, unless one was sent just now.`,
    );
  /** @type {Row[]} */
  const factors = [
    {
      title: "Password",
      details: [recovering && "The account awaits its owner after a recovery."],
      badges: hasPassword ? { Set: "good" } : { "Not set": recovering ? "warn" : "plain" },
      actions: { "Mail reset link": mail === "true" && !recovering && !user.banned && mailLink, ...resetLink },
    },
    user.twoFactorEnabled
      ? {
          title: "Two-factor authentication",
          details: [`Backup codes left: ${backupCodesLeft}`],
          badges: { On: "good" },
          actions: resetTwoFactor,
        }
      : { title: "Two-factor authentication", badges: { Off: "warn" } },
  ];
  const registered = passkeys.map(({ id, name, createdAt }) => ({
    title: name ?? "Unnamed passkey",
    details: ["Passkey", `Added ${day(createdAt)}`],
    actions: { Remove: danger(() => removePasskey(id, user.email)) },
  }));
  return [...factors, ...(registered.length > 0 ? registered : [{ title: "Passkeys", details: ["None"] }])];
});

section("wallet", ({ user, walletFactors, walletClaimed, walletLocked }) => {
  const none = walletClaimed
    ? "No factor is left, so it needs a reset."
    : "Whoever next signs in as them can set a PIN.";
  return [
    {
      title: "Wallet factors",
      details: [walletFactors.map((factor) => FACTORS[factor]).join(", ") || none],
      badges: {
        Set: walletFactors.length > 0 && "good",
        "Not set": walletFactors.length === 0 && "warn",
        Locked: walletLocked && "bad",
      },
      actions: walletClaimed ? actionsOn(user).resetWallet : {},
    },
  ];
});

/** @type {() => Promise<void>} */
const reloadSessions = section(
  "sessions",
  ({ user }) => onceConfirmed("Their sessions", () => sessionRows(user), reloadSessions),
  "They are not signed in anywhere.",
);

section(
  "keys",
  ({ apiKeys, organizations }) =>
    apiKeys.map((key) => {
      const membership = organizations.find(({ id }) => id === key.organizationId);
      return {
        ...describeKey(key, membership?.signsIn ?? [], membership?.name),
        actions: { Revoke: revoking(key, () => post("admin/revoke-user-api-key", { userId, keyId: key.id })) },
      };
    }),
  "They have no keys.",
);

section("danger", ({ user, bannedByOperator }) => {
  const { suspension, recover, remove } = actionsOn(user);
  const state = [user.banReason, user.banExpires ? `Until ${when(user.banExpires)}` : "Until it is lifted"];
  return [
    {
      title: "Suspension",
      details: user.banned
        ? [...state, bannedByOperator && "Only the gateway’s operator can lift it."]
        : ["Stops their sessions and keys, until it is lifted."],
      badges: { Suspended: user.banned && "bad" },
      actions: bannedByOperator ? {} : suspension,
    },
    {
      title: "Recovery",
      details: ["For a stolen account. Ends every way in, and gives you a link for its owner."],
      actions: recover,
    },
    {
      title: "Deletion",
      details: ["Removes the account, its memberships and its keys for good."],
      actions: {
        "Delete user": !bannedByOperator && danger(() => remove["Delete user"]().then(() => leave("/auth/users"))),
      },
    },
  ];
});

/**
 * @param {Details["user"]} user
 * @returns {Promise<Row[]>}
 */
async function sessionRows(user) {
  /** @type {{ sessions: import("./session-rows.js").Device[] }} */
  const { sessions } = await post("admin/list-user-sessions", { userId });
  /** @param {string} sessionToken */
  const end = (sessionToken) =>
    post("admin/revoke-user-session", { sessionToken }).then(() => "That session has ended.");
  const rows = sessions.map((session) => ({
    ...describeSession(session),
    actions: { "Sign out": danger(() => end(session.id)) },
  }));
  return rows.length > 1
    ? [...rows, { title: `All ${rows.length} sessions`, actions: actionsOn(user).endSessions }]
    : rows;
}

/**
 * @param {string} id
 * @param {string} email
 */
async function removePasskey(id, email) {
  const text = `It no longer signs in as ${email}, who is also signed out everywhere.`;
  await confirmThen("Remove this passkey?", text, "Remove passkey", () =>
    post("admin/remove-user-passkey", { userId, id }),
  );
  return "The passkey was removed.";
}
