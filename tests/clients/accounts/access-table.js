// Who may call each endpoint. Written out rather than derived, so that it can disagree with the code.

const PASSES = "passes";
const OUT = "401 UNAUTHORIZED";
const UNENROLLED = "403 TWO_FACTOR_SETUP_REQUIRED";
const STALE = "403 SESSION_NOT_FRESH";
const FORBIDDEN = "403 FORBIDDEN";
const STRANGER = "403 USER_IS_NOT_A_MEMBER_OF_THE_ORGANIZATION";
const NO_KEY = "404 KEY_NOT_FOUND";
const NO_PASSKEY = "401 PASSKEY_NOT_FOUND";
const NOT_ADDRESSEE = "403 YOU_ARE_NOT_THE_RECIPIENT_OF_THE_INVITATION";
const NO_SIGN_IN = "401 INVALID_TWO_FACTOR_COOKIE";

/** The answers that mean "not you". `passes` is any other, short of a fault or a malformed row. */
export const BARRED = [OUT, UNENROLLED, STALE, FORBIDDEN, STRANGER, NO_KEY, NO_PASSKEY, NOT_ADDRESSEE, NO_SIGN_IN];

const open = {
  anonymous: PASSES,
  halfSignedIn: PASSES,
  unenrolled: PASSES,
  stale: PASSES,
  key: PASSES,
  outsider: PASSES,
};
const session = { ...open, anonymous: OUT, halfSignedIn: OUT, key: FORBIDDEN };
const enrolled = { ...session, unenrolled: UNENROLLED };
const fresh = { ...enrolled, stale: STALE };
const admin = { ...enrolled, outsider: FORBIDDEN };
const freshAdmin = { ...admin, stale: STALE };
const secondStep = { ...open, anonymous: NO_SIGN_IN, key: FORBIDDEN };
const others = (row, outsider) => ({ ...row, outsider });

/**
 * Each row is the expected answers, and a well-formed input. The inputs name what belongs to
 * `victim`. `stale` is a platform admin and a second owner of the victim's organization, and
 * `outsider` owns another one.
 */
export function accessTable(victim) {
  const { organizationId, userId, email, memberId, keyId, passkeyId, invitationId, sessionId, deviceId } = victim;
  const password = "not anybody's password";
  const wrong = { code: "000000" };
  return {
    ok: [open],
    jwks: [open],
    "open-api/generate-schema": [open],
    "sign-up/email": [open, { name: "N", email: "new@example.test", password }],
    "sign-in/email": [open, { email: "nobody@example.test", password }],
    "sign-out": [{ ...open, key: FORBIDDEN }],
    "get-session": [open],
    reauthenticate: [session, { password }],
    "sign-in/sso": [open, { providerId: "unknown" }],
    "sso/reauthenticate": [session],
    "sso/link": [fresh, { providerId: "unknown" }],
    "sso/callback/{provider}": [open],
    "sso/backchannel-logout/{provider}": [open, { logout_token: "unknown" }],
    "list-sessions": [fresh],
    "revoke-session": [enrolled, { token: sessionId }],
    "revoke-other-sessions": [enrolled],
    "revoke-sessions": [enrolled],
    "update-user": [enrolled, { name: "Renamed" }],
    "send-verification-email": [enrolled],
    "verify-email": [session, { token: "unknown" }],
    "change-password": [enrolled, { currentPassword: password, newPassword: password }],
    "request-password-reset": [open, { email }],
    "reset-password/{token}": [open],
    "reset-password": [open, { token: "unknown", newPassword: password }],

    "device/code": [open, { client_id: "cli" }],
    device: [open, { user_code: "ABCDEFGH" }],
    "device/approve": [fresh, { userCode: "ABCDEFGH" }],
    "device/deny": [enrolled, { userCode: "ABCDEFGH" }],
    "device/token": [open, { grant_type: "unknown", device_code: "unknown", client_id: "cli" }],

    "two-factor/enable": [session, { password }],
    "two-factor/verify-totp": [secondStep, wrong],
    "two-factor/verify-backup-code": [secondStep, wrong],
    "two-factor/get-totp-uri": [enrolled, { password }],
    "two-factor/generate-backup-codes": [enrolled, { password }],
    "two-factor/disable": [enrolled, { password }],
    "two-factor/list-trusted-devices": [enrolled],
    "two-factor/revoke-trusted-device": [enrolled, { id: deviceId }],
    "two-factor/revoke-trusted-devices": [enrolled],

    "passkey/generate-register-options": [fresh],
    "passkey/verify-registration": [fresh, { response: victim.attestation }],
    "passkey/generate-authenticate-options": [open],
    "passkey/verify-authentication": [open, { response: victim.assertion }],
    "passkey/list-user-passkeys": [enrolled],
    "passkey/update-passkey": [others(fresh, NO_PASSKEY), { id: passkeyId, name: "Mine" }],
    "passkey/delete-passkey": [others(fresh, NO_PASSKEY), { id: passkeyId }],

    "wallet/status": [enrolled],
    "wallet/put-off": [{ ...enrolled, stale: FORBIDDEN, outsider: FORBIDDEN }],
    "wallet/pincode/enable": [fresh, { pincode: "123456" }],
    "wallet/pincode/update": [fresh, { newPincode: "123456" }],
    "wallet/pincode/disable": [fresh],
    "wallet/two-factor/enable": [fresh],
    "wallet/two-factor/verify-totp": [enrolled, wrong],
    "wallet/two-factor/disable": [fresh],
    "wallet/secret-codes/generate": [fresh],
    "wallet/secret-codes/confirm": [enrolled, { stored: true }],

    "api-key/create": [fresh],
    "api-key/list": [enrolled],
    "api-key/get": [{ ...enrolled, stale: NO_KEY, outsider: NO_KEY }, { id: keyId }],
    "api-key/update": [others(fresh, NO_KEY), { keyId, enabled: false }],
    "api-key/rotate": [others(fresh, NO_KEY), { keyId }],
    "api-key/delete": [{ ...enrolled, stale: NO_KEY, outsider: NO_KEY }, { keyId }],
    "organization/list-api-keys": [enrolled],
    "organization/revoke-api-key": [others(enrolled, NO_KEY), { keyId }],

    "organization/create": [
      others(enrolled, FORBIDDEN),
      { name: "New", slug: "new", keepCurrentActiveOrganization: true },
    ],
    "organization/finish-deployment": [enrolled],
    "organization/list": [enrolled],
    "organization/get-full-organization": [others(enrolled, STRANGER), { organizationId }],
    "organization/set-active": [others(enrolled, STRANGER), { organizationId }],
    "organization/update": [others(enrolled, STRANGER), { organizationId, data: { name: "Taken" } }],
    "organization/delete": [others(fresh, STRANGER), { organizationId }],
    "organization/list-members": [others(enrolled, STRANGER), { organizationId }],
    "organization/get-active-member": [enrolled],
    "organization/get-active-member-role": [others(enrolled, STRANGER), { organizationId, userId }],
    "organization/list-roles": [others(enrolled, STRANGER), { organizationId }],
    "organization/has-permission": [others(enrolled, STRANGER), { organizationId, permissions: { token: ["read"] } }],
    "organization/update-member-role": [others(fresh, STRANGER), { organizationId, memberId, role: "member" }],
    "organization/remove-member": [others(enrolled, STRANGER), { organizationId, memberIdOrEmail: memberId }],
    "organization/leave": [others(enrolled, STRANGER), { organizationId }],
    "organization/invite-member": [
      others(fresh, STRANGER),
      { organizationId, email: "i@example.test", role: "member" },
    ],
    "organization/list-invitations": [others(enrolled, STRANGER), { organizationId }],
    "organization/get-invitation": [
      { ...enrolled, stale: NOT_ADDRESSEE, outsider: NOT_ADDRESSEE },
      { id: invitationId },
    ],
    "organization/list-user-invitations": [enrolled],
    "organization/accept-invitation": [
      { ...enrolled, stale: NOT_ADDRESSEE, outsider: NOT_ADDRESSEE },
      { invitationId },
    ],
    "organization/reject-invitation": [
      { ...enrolled, stale: NOT_ADDRESSEE, outsider: NOT_ADDRESSEE },
      { invitationId },
    ],
    "organization/cancel-invitation": [others(enrolled, "400 INVITATION_NOT_FOUND"), { invitationId }],

    "admin/list-users": [admin],
    "admin/get-user": [admin, { id: userId }],
    "admin/get-user-details": [admin, { id: userId }],
    "admin/revoke-user-api-key": [freshAdmin, { userId, keyId }],
    "admin/create-reset-link": [freshAdmin, { userId }],
    "admin/recover-user": [freshAdmin, { userId }],
    "admin/create-user": [freshAdmin, { name: "N", email: "new@example.test", password }],
    "admin/set-role": [freshAdmin, { userId, role: "admin" }],
    "admin/ban-user": [freshAdmin, { userId }],
    "admin/unban-user": [freshAdmin, { userId }],
    "admin/list-user-sessions": [freshAdmin, { userId }],
    "admin/revoke-user-session": [freshAdmin, { sessionToken: sessionId }],
    "admin/revoke-user-sessions": [freshAdmin, { userId }],
    "admin/list-user-passkeys": [admin, { userId }],
    "admin/remove-user-passkey": [freshAdmin, { userId, id: passkeyId }],
    "admin/remove-user": [freshAdmin, { userId }],
    "admin/reset-two-factor": [freshAdmin, { userId }],
    "admin/reset-wallet": [freshAdmin, { userId }],
  };
}
