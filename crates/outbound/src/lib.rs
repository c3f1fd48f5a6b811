//! Outbound HTTP, other than to MCP servers.

use std::time::Duration;

pub use reqwest::{Client, ClientBuilder, Error, Method, RequestBuilder, Response, StatusCode};

/// What every client of ours has in common. It follows no redirect, which could take a credential
/// elsewhere, and gives up in good time.
pub fn client() -> ClientBuilder {
    Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("leastwise/", env!("CARGO_PKG_VERSION")))
        .timeout(Duration::from_secs(20))
}
