//! The way of a request, and the servers behind it. Start reading at `way.rs`.

mod body;
mod catalog;
mod config;
mod cors;
mod filter;
mod headers;
mod probe;
mod refusal;
mod reply;
mod trail;
mod upstream;
mod visit;
mod way;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use leastwise_audit::AuditLog;
use leastwise_base::{Address, Clock, MINUTE, MacKey, PublicUrl, RateLimiter};
use leastwise_oauth::AuthServer;
use leastwise_policy::ServerPolicy;
use tokio_util::sync::CancellationToken;

pub use body::{Body, BodyError, read_body};
pub use catalog::Tool;
pub use config::{GatewayConfig, Launch, LimitsConfig, ServerConfig, ServerSettings, Transport};
pub use headers::bearer_credential;

use crate::catalog::Catalog;
use crate::upstream::{HttpClient, Processes, Upstream};
use crate::visit::Tasks;

/// Failed authentications that one address may cause in a minute before it is told to wait.
const FAILURES_PER_MINUTE: u32 = 600;

pub struct Gateway {
    public_url: PublicUrl,
    allowed_origins: Vec<String>,
    limits: LimitsConfig,
    servers: HashMap<String, Arc<Server>>,
    processes: Arc<Processes>,
    auth: Arc<AuthServer>,
    log: Arc<AuditLog>,
    clock: Clock,
    calls: RateLimiter<String>,
    failures: RateLimiter<Address>,
    /// Cancelled at shutdown, to end the streams that would never end by themselves.
    closing: CancellationToken,
}

/// One MCP server behind the gateway.
struct Server {
    policy: Arc<ServerPolicy>,
    upstream: Upstream,
    timeout: Duration,
    catalog: Catalog,
    tasks: Tasks,
    mac: MacKey,
}

impl Gateway {
    pub fn new(
        config: GatewayConfig,
        auth: Arc<AuthServer>,
        log: Arc<AuditLog>,
        clock: Clock,
    ) -> Self {
        let GatewayConfig { public_url, allowed_origins, limits, servers } = config;
        let processes = Arc::new(Processes::new(&limits, clock.clone()));
        let client = HttpClient::default();
        let server = |ServerSettings { policy, transport, timeout }| {
            let upstream = Upstream::new(&policy.name, transport, &client, &processes);
            let (catalog, tasks, mac) = (Catalog::default(), Tasks::default(), auth.mac().clone());
            (
                policy.name.clone(),
                Arc::new(Server { policy, upstream, timeout, catalog, tasks, mac }),
            )
        };
        Self {
            servers: servers.into_iter().map(server).collect(),
            calls: RateLimiter::new(limits.calls_per_minute.get(), MINUTE),
            failures: RateLimiter::new(FAILURES_PER_MINUTE, MINUTE),
            closing: CancellationToken::new(),
            public_url,
            allowed_origins,
            limits,
            processes,
            auth,
            log,
            clock,
        }
    }

    /// The tools that `server` offers, asking it again if our list is stale.
    /// `None` if it has never answered.
    pub async fn tools(&self, server: &str) -> Option<Vec<Tool>> {
        let server = self.servers.get(server)?;
        probe::refresh(server, 5 * MINUTE, &self.clock).await;
        server.catalog.tools()
    }

    /// Stops the processes that are idle or whose grant has expired.
    pub fn sweep(&self) {
        self.processes.sweep();
    }

    /// The first step of a shutdown. Calls in flight carry on.
    pub fn close_streams(&self) {
        self.closing.cancel();
    }

    /// The last step of a shutdown.
    pub async fn stop_processes(&self) {
        self.processes.stop_all().await;
    }
}
