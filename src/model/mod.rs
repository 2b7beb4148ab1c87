//! The records the gateway keeps, and the ways it says no. No I/O.

mod amount;
mod api_key;
mod approval;
mod backend;
mod binding;
mod certificate;
mod device;
mod freeze;
mod ids;
mod names;
mod organization;
mod platform;
mod refusal;
mod scim;
mod secret;
mod session;
mod signing;
mod sso;
pub mod text;
mod time;
mod total;
mod user;
mod wallet;

pub use amount::Amount;
pub use api_key::{Action, Allowance, ApiKey, KeyUse, Permissions, RetiringSecret};
pub use approval::{
    ApprovalKey, CarriedSession, Ended, Ending, HeldContent, HeldRequest, Membership, Person, Statement, Tenure, Vote,
};
pub use backend::{Attempt, BackendChange, BackendName, BackendWallet, KeyLimit, Spent};
pub use binding::{Binding, Curve, KeyBinding, LostNonces, Network, PublicKey, SpentNonce};
pub use certificate::{AcmeAccount, HostCertificate, Issued, OpenOrder, OrderFault, Setback};
pub use device::{Delegation, DeviceAnswer, DeviceRequest};
pub use freeze::Freeze;
pub use ids::{DeviceId, InvitationId, KeyId, MemberId, OrgId, PasskeyId, SessionId, UserId};
pub use names::{TenantName, Username};
pub use organization::{Invitation, InvitationStatus, Member, Organization, Withdrawal};
pub use platform::{Claim, Deployment, SigningKey, SigningKeys};
pub use refusal::{Code, Failure, Outcome, Refusal};
pub use scim::{ScimEmail, ScimGroup, ScimMember, ScimProfile, ScimUser};
pub use secret::{Digest, Sealed, Secret};
pub use session::{Guesses, Issuer, Purpose, Session, Term, Ticket, TrustedDevice, UnknownName};
pub use signing::{ApproveWith, Approvers, Demand, Facts};
pub use sso::{ProviderSession, SsoLink};
pub use time::{Clock, DAY, HOUR, MINUTE, Time};
pub use total::{Total, TotalEntry, TotalPage};
pub use user::{AccountTotp, Ban, Email, Passkey, PlatformRole, SpentSteps, TwoFactor, User};
pub use wallet::{Factor, Lock, PendingFactor, RecoveryCodes, Setup, Wallet, WalletTotp};
