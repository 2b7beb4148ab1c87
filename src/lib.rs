//! A reverse-proxy authentication gateway. The binary is the product; these modules are public
//! for its tests and benchmarks, and are no stable interface.
//!
//! Imports point down this list only. docs/architecture.md follows a request through them.

pub mod cli;

pub mod server;

pub mod admin;
pub mod description;
pub mod proxy;
pub mod web;

pub mod gateway;

pub mod account;
pub mod gate;

pub mod approval;

pub mod identity;

pub mod activity;
pub mod webhooks;

pub mod services;

pub mod mail;
pub mod oidc;

pub mod audit;
pub mod metrics;
pub mod outbound;
pub mod store;

pub mod config;

pub mod credential;
pub mod model;
pub mod pki;
pub mod policy;
