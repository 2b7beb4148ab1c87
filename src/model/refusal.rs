//! A refusal is an answer; a fault is something broken. Both stop the request.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use serde_json::{Map, Value};

pub type Outcome<T> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    Fault(anyhow::Error),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub code: Code,
    /// Says what to do next.
    pub message: Cow<'static, str>,
    pub retry_after: Option<Duration>,
    pub data: Map<String, Value>,
}

macro_rules! codes {
    ($($variant:ident $status:literal $name:literal $message:literal;)*) => {
        /// The name is the `code` on the wire, the metric label and the audit result.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code { $($variant),* }

        impl Code {
            pub const ALL: &[Code] = &[$(Code::$variant),*];

            fn row(self) -> (u16, &'static str, &'static str) {
                match self { $(Code::$variant => ($status, $name, $message)),* }
            }
        }
    };
}

codes! {
    // The checks.
    Unauthorized 401 "UNAUTHORIZED" "Sign in, or send an API key.";
    InvalidApiKey 401 "INVALID_API_KEY" "This API key is not known. Check it, or create a new one.";
    KeyDisabled 401 "KEY_DISABLED" "This API key is disabled. Enable it, or create a new one.";
    KeyExpired 401 "KEY_EXPIRED" "This API key has expired. Create a new one.";
    AddressNotAllowed 403 "ADDRESS_NOT_ALLOWED" "This API key may not be used from this address.";
    InvalidSignature 401 "INVALID_SIGNATURE" "This API key needs a signature on each request. Sign it as RFC 9421 says.";
    InvalidOrigin 403 "INVALID_ORIGIN" "This request came from another site. Ask the operator to list it in server.allowed_origins.";
    RateLimited 429 "RATE_LIMITED" "This API key is over its limit. Wait until the window resets.";
    TwoFactorSetupRequired 403 "TWO_FACTOR_SETUP_REQUIRED" "Set up two-factor authentication to continue.";
    NoActiveOrganization 403 "NO_ACTIVE_ORGANIZATION" "Join, create or select an organization to continue.";
    Forbidden 403 "FORBIDDEN" "You may not do this. Ask an owner of your organization for access.";
    WalletVerificationRequired 403 "WALLET_VERIFICATION_REQUIRED" "Confirm this request with your wallet PIN, one-time code or a recovery code.";
    UnsupportedVerificationType 400 "UNSUPPORTED_VERIFICATION_TYPE" "Verify the wallet with PINCODE, OTP or SECRET_CODES. Passkeys only sign in.";
    WalletVerificationConflict 400 "WALLET_VERIFICATION_CONFLICT" "The request carries wallet verifications that disagree. Send one.";
    WalletFactorNotSet 403 "WALLET_FACTOR_NOT_SET" "That wallet factor is not set up. Use another, or set it up first.";
    WalletVerificationFailed 403 "WALLET_VERIFICATION_FAILED" "That value is wrong. Try again.";
    WalletLocked 429 "WALLET_LOCKED" "Too many wrong values. Wait, or use a recovery code.";
    SigningFrozen 403 "SIGNING_FROZEN" "Signing is frozen. Ask the operator to lift the freeze.";
    RuleDenied 403 "RULE_DENIED" "A rule does not allow this request. Ask the gateway's operator about it.";
    FactUnreadable 400 "FACT_UNREADABLE" "A rule cannot read this request's asset, amount or destination. Send each once, in its plain form.";
    ApprovalRequired 403 "APPROVAL_REQUIRED" "This request needs approval. Send it again once it is approved.";

    // The request itself.
    NoRoute 404 "NO_ROUTE" "Nothing is served at this address. Check the path and method.";
    UnknownHost 421 "UNKNOWN_HOST" "This gateway does not serve that host. Use its public URL.";
    BadRequest 400 "BAD_REQUEST" "The request is malformed.";
    InvalidPath 400 "INVALID_PATH" "Servers could read this path in different ways. Send its plain spelling.";
    InvalidJson 400 "INVALID_JSON" "The body is not valid JSON.";
    BatchNotAllowed 400 "BATCH_NOT_ALLOWED" "RPC batches are not accepted. Send each call by itself.";
    MethodNotAllowed 405 "METHOD_NOT_ALLOWED" "This method is not accepted here.";
    RequestTimeout 408 "REQUEST_TIMEOUT" "The request arrived too slowly. Send it again.";
    PayloadTooLarge 413 "PAYLOAD_TOO_LARGE" "The body is too large.";
    HeadersTooLarge 431 "HEADERS_TOO_LARGE" "The request's headers are too large. Clear this site's cookies, or send less.";

    // Approvals.
    TooManyApprovals 429 "TOO_MANY_APPROVALS" "Too many of your requests wait for approval. Cancel some, or have them decided.";
    ApprovalNotFound 404 "APPROVAL_NOT_FOUND" "Your organization has no such request. It may belong to another, or have ended over a week ago.";
    ApprovalClosed 409 "APPROVAL_CLOSED" "This request has ended. Sending it again starts a new one.";
    NotAnApprover 403 "NOT_AN_APPROVER" "You cannot decide on this request. It needs someone else.";
    ApprovalKeyRequired 403 "APPROVAL_KEY_REQUIRED" "Only a security key approves this. Add an approval key first.";
    ApprovalKeyFailed 403 "APPROVAL_KEY_FAILED" "The approval key's signature could not be verified. Try again.";

    // What the gateway depends on.
    BadGateway 502 "BAD_GATEWAY" "The service behind the gateway did not answer. Before repeating a change, check whether it took effect.";
    GatewayTimeout 504 "GATEWAY_TIMEOUT" "The service behind the gateway took too long. Before repeating a change, check whether it took effect.";
    Unavailable 503 "SERVICE_UNAVAILABLE" "The gateway cannot check this request right now. Try again shortly.";

    // Accounts.
    Validation 400 "VALIDATION_ERROR" "A field is missing or wrong.";
    FieldNotAllowed 400 "FIELD_NOT_ALLOWED" "That field cannot be set here.";
    NotFound 404 "NOT_FOUND" "There is no such endpoint.";
    SessionNotFresh 403 "SESSION_NOT_FRESH" "Confirm your password or passkey, then try again.";
    TooManyRequests 429 "TOO_MANY_REQUESTS" "Too many attempts. Wait a little and try again.";
    AccountLocked 429 "ACCOUNT_TEMPORARILY_LOCKED" "Too many wrong attempts. Wait a little and try again.";
    BannedUser 403 "BANNED_USER" "This account is suspended. Ask an administrator.";
    InvalidEmailOrPassword 401 "INVALID_EMAIL_OR_PASSWORD" "The e-mail address or the password is wrong.";
    InvalidPassword 400 "INVALID_PASSWORD" "The password is wrong.";
    InvalidCallbackUrl 403 "INVALID_CALLBACK_URL" "Return to a path on this site, or to one of its allowed origins.";
    InvalidToken 400 "INVALID_TOKEN" "This link has expired or was already used. Ask for a new one.";
    UserExists 422 "USER_ALREADY_EXISTS_USE_ANOTHER_EMAIL" "An account with this address exists. Sign in, or use another address.";
    UserNotFound 404 "USER_NOT_FOUND" "There is no such user.";
    InvitationRequired 403 "INVITATION_REQUIRED" "Accounts are created by invitation. Open the link in yours.";
    PasswordTooShort 400 "PASSWORD_TOO_SHORT" "Use a password of at least 8 characters.";
    PasswordTooLong 400 "PASSWORD_TOO_LONG" "Use a password of at most 128 characters.";
    PasswordTooWeak 400 "PASSWORD_TOO_WEAK" "This password is easy to guess. Use a longer or less common one.";
    MailNotConfigured 400 "MAIL_NOT_CONFIGURED" "This gateway sends no mail. Ask its operator.";
    NotOnYourself 400 "NOT_ALLOWED_ON_YOURSELF" "Ask another administrator to do this to your account.";
    TotpAlreadyEnabled 400 "TOTP_ALREADY_ENABLED" "Two-factor authentication is already on.";
    TotpNotEnabled 400 "TOTP_NOT_ENABLED" "Set up two-factor authentication first.";
    InvalidCode 401 "INVALID_CODE" "That code is wrong or was already used. Try the next one.";
    InvalidBackupCode 401 "INVALID_BACKUP_CODE" "That backup code is wrong or was already used.";
    InvalidTwoFactorCookie 401 "INVALID_TWO_FACTOR_COOKIE" "This sign-in has expired. Enter your password again.";
    PasskeysUnavailable 400 "PASSKEYS_UNAVAILABLE" "Passkeys need a host name in server.public_url, not an IP address.";
    ChallengeNotFound 400 "CHALLENGE_NOT_FOUND" "This passkey prompt has expired. Start again.";
    RegistrationFailed 400 "FAILED_TO_VERIFY_REGISTRATION" "The passkey could not be verified. Start again.";
    PasskeyNotFound 401 "PASSKEY_NOT_FOUND" "This passkey is not registered here.";
    AuthenticationFailed 401 "AUTHENTICATION_FAILED" "The passkey could not be verified. Start again.";
    AuthorizationPending 400 "AUTHORIZATION_PENDING" "Nobody has answered yet. Ask again after the interval.";
    SlowDown 400 "SLOW_DOWN" "Nobody has answered yet. Ask less often.";
    AccessDenied 400 "ACCESS_DENIED" "The device was turned away. Start again if that was a mistake.";
    ExpiredToken 400 "EXPIRED_TOKEN" "This code has expired. Start again on the device.";
    InvalidUserCode 400 "INVALID_USER_CODE" "No device is waiting with this code. Check it, or start again on the device.";
    InvalidClient 400 "INVALID_CLIENT" "This client_id is not known. Ask the operator to list it in session.device_clients.";
    InvalidGrant 400 "INVALID_GRANT" "This device code is not known, or was already used. Start again.";
    UnsupportedGrantType 400 "UNSUPPORTED_GRANT_TYPE" "This grant_type is not supported.";
    LimitReached 403 "LIMIT_REACHED" "You have as many of these as one person may. Delete one first.";
    KeyNotFound 404 "KEY_NOT_FOUND" "There is no such API key.";
    OrganizationExists 400 "ORGANIZATION_ALREADY_EXISTS" "An organization with this slug exists. Choose another.";
    OrganizationNotFound 400 "ORGANIZATION_NOT_FOUND" "There is no such organization.";
    OrganizationNotSelected 400 "NO_ACTIVE_ORGANIZATION" "Select an organization, or name one in the request.";
    NotAMember 403 "USER_IS_NOT_A_MEMBER_OF_THE_ORGANIZATION" "You are not a member of that organization.";
    MemberNotFound 400 "MEMBER_NOT_FOUND" "There is no such member in this organization.";
    AlreadyMember 400 "USER_IS_ALREADY_A_MEMBER_OF_THIS_ORGANIZATION" "That person is already a member.";
    AlreadyInvited 400 "USER_IS_ALREADY_INVITED_TO_THIS_ORGANIZATION" "That person is already invited. Resend or cancel the invitation.";
    RoleNotFound 400 "ROLE_NOT_FOUND" "There is no such role.";
    LastOwner 400 "YOU_CANNOT_LEAVE_THE_ORGANIZATION_AS_THE_ONLY_OWNER" "An organization needs an owner. Make someone else an owner first.";
    InvitationNotFound 400 "INVITATION_NOT_FOUND" "This invitation has expired or was withdrawn. Ask for a new one.";
    NotTheRecipient 403 "YOU_ARE_NOT_THE_RECIPIENT_OF_THE_INVITATION" "This invitation is for another address. Sign in with that one.";
    WalletFactorAlreadySet 400 "WALLET_FACTOR_ALREADY_SET" "That wallet factor is already set up. Change or remove it instead.";
    LastWalletFactor 400 "LAST_WALLET_FACTOR" "A wallet keeps at least one factor. Add another before removing this one.";
    WalletSetupNotFound 400 "WALLET_SETUP_NOT_FOUND" "This set-up has expired or was replaced. Start again.";

    // Single sign-on.
    SsoProviderNotFound 404 "SSO_PROVIDER_NOT_FOUND" "No single sign-on provider has this name or domain. Sign in another way.";
    SsoRequired 403 "SSO_REQUIRED" "This address signs in through its organization's provider. Use that instead.";
    SsoUnavailable 503 "SSO_PROVIDER_UNAVAILABLE" "The sign-in provider cannot be reached, or gave an answer that cannot be used. Try again shortly.";
    SsoProviderError 403 "SSO_PROVIDER_ERROR" "The provider did not sign you in. Try again, or ask your IT department.";
    SsoInvalidState 400 "SSO_INVALID_STATE" "This sign-in has expired, or did not begin here. Start again.";
    SsoWrongBrowser 400 "SSO_WRONG_BROWSER" "This sign-in began in another browser, or cookies are blocked. Start again in this one.";
    SsoReplayed 400 "SSO_REPLAYED" "This answer of the provider was already used. Start again.";
    SsoCodeRejected 400 "SSO_CODE_REJECTED" "The provider says that this sign-in has expired or was already used. Start again.";
    SsoInvalidToken 400 "SSO_INVALID_TOKEN" "The provider's token is malformed. Tell the operator.";
    SsoWrongAlgorithm 400 "SSO_WRONG_ALGORITHM" "The provider's token is not signed in a way that is accepted. Tell the operator.";
    SsoInvalidSignature 400 "SSO_INVALID_SIGNATURE" "The token is not signed by one of the provider's keys. Try again, then tell the operator.";
    SsoWrongIssuer 400 "SSO_WRONG_ISSUER" "The answer comes from another issuer than the provider. Tell the operator.";
    SsoWrongAudience 400 "SSO_WRONG_AUDIENCE" "The provider's token is meant for another application. Tell the operator.";
    SsoWrongNonce 400 "SSO_WRONG_NONCE" "The provider's token belongs to another sign-in. Start again.";
    SsoTokenExpired 400 "SSO_TOKEN_EXPIRED" "The provider's token has expired or is not valid yet. Try again, then ask the operator to check the clocks.";
    SsoWrongTenant 403 "SSO_WRONG_TENANT" "That account is not one of your organization's. Use your work account.";
    SsoWrongSubject 403 "SSO_WRONG_SUBJECT" "The provider answered for another person. Sign in there as yourself.";
    SsoForeignDomain 403 "SSO_FOREIGN_DOMAIN" "That address is not in a domain of this provider. Use your work account.";
    SsoEmailNotVerified 403 "SSO_EMAIL_NOT_VERIFIED" "The provider sent no verified e-mail address. Verify yours there, or ask your IT department.";
    SsoTooManyGroups 403 "SSO_TOO_MANY_GROUPS" "You are in more groups than the provider will list. Ask your IT department to send only those assigned to this application.";
    SsoNoRole 403 "SSO_NO_ROLE" "None of your groups gives access here. Ask your IT department to add you to one.";
    SsoNotFresh 403 "SSO_NOT_FRESH" "The provider did not say that you have just signed in. Sign out there and try again, or tell the operator.";
    SsoNotLinked 403 "SSO_ACCOUNT_NOT_LINKED" "An account with this address exists, and is not linked to this sign-in. Sign in to it another way and link it on the account page, or ask the operator to link it.";
    SsoAlreadyLinked 403 "SSO_ALREADY_LINKED" "This account, or that person at the provider, is linked to another. Ask the operator to unlink it.";
    SsoEmailTaken 403 "SSO_EMAIL_TAKEN" "The address at the provider has changed to that of another account here. Ask the operator.";
    SsoOutOfReach 403 "SSO_OUT_OF_REACH" "This account belongs to another organization than the provider's. Sign in another way.";
    ScimConflict 409 "SCIM_CONFLICT" "Another user or group has this name or address.";
    SsoDeactivated 403 "SSO_DEACTIVATED" "Your organization has deactivated this account. Ask your IT department.";
}

impl Code {
    pub fn status(self) -> u16 {
        self.row().0
    }

    pub fn name(self) -> &'static str {
        self.row().1
    }

    /// This code with a message that knows more than the standard one.
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal { code: self, message: message.into(), retry_after: None, data: Map::new() }
    }

    pub fn retry_after(self, wait: Duration) -> Refusal {
        Refusal { retry_after: Some(wait), ..self.into() }
    }
}

impl Refusal {
    pub fn invalid(field: &str, problem: impl fmt::Display) -> Self {
        Code::Validation.because(format!("{field}: {problem}")).with("field", field)
    }

    pub fn too_large(limit: u64) -> Self {
        Code::PayloadTooLarge.because(format!("The body is over the limit of {limit} bytes.")).with("limit", limit)
    }

    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.data.insert(name.to_owned(), value.into());
        self
    }
}

impl Failure {
    /// What the caller is told. A fault's cause goes to the log only.
    pub fn into_refusal(self) -> Refusal {
        match self {
            Failure::Refused(refusal) => refusal,
            Failure::Fault(error) => {
                tracing::error!("{error:#}");
                Code::Unavailable.retry_after(Duration::from_secs(1))
            }
        }
    }

    pub fn code(&self) -> Code {
        match self {
            Failure::Refused(refusal) => refusal.code,
            Failure::Fault(_) => Code::Unavailable,
        }
    }

    /// For the operator, who is told the cause either way.
    pub fn into_error(self) -> anyhow::Error {
        match self {
            Failure::Refused(refusal) => anyhow::anyhow!("{}", refusal.message),
            Failure::Fault(error) => error,
        }
    }
}

impl From<Code> for Refusal {
    fn from(code: Code) -> Self {
        code.because(code.row().2)
    }
}

impl From<Code> for Failure {
    fn from(code: Code) -> Self {
        Failure::Refused(code.into())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Failure::Refused(refusal)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Failure::Fault(error)
    }
}
