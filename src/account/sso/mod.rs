//! Single sign-on: whose account a provider's person is, and what signing in there does here.

pub mod flow;
pub mod links;
pub mod logout;
pub mod sign_in;
