//! The gateway, tested from outside. The store is SQLite, or PostgreSQL where
//! `LEASTWISE_TEST_POSTGRES` holds a server's URL; `scripts/test` runs both.
#![cfg(test)]

mod approvals;
mod audit;
mod authorize;
mod bad_input;
mod bounds;
mod ceilings;
mod commands;
mod configuration;
mod discovery;
mod github;
mod http_servers;
mod invitations;
mod keys;
mod memberships;
mod oidc;
mod orgs;
mod ownership;
mod pages;
mod pins;
mod policy_commands;
mod provided_roles;
mod registration;
mod revocation;
mod routes;
mod rules;
mod scopes;
mod stdio_servers;
mod store;
mod support;
mod tokens;
