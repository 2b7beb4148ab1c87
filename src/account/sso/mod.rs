//! Single sign-on: whose account a provider's person is, and what signing in there does here.

pub mod links;
