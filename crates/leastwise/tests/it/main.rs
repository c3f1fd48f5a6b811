//! The gateway, tested from outside. The store is SQLite, or PostgreSQL where
//! `LEASTWISE_TEST_POSTGRES` holds a server's URL; `scripts/test` runs both.
#![cfg(test)]

mod audit;
mod authorize;
mod bad_input;
mod commands;
mod configuration;
mod discovery;
mod http_servers;
mod keys;
mod ownership;
mod pages;
mod registration;
mod revocation;
mod scopes;
mod stdio_servers;
mod store;
mod support;
mod tokens;
