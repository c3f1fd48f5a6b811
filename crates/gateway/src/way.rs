//! The way of a request. [`Gateway::pass`] is the whole of it, in order.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, Method, Response};
use hyper::body::Incoming;
use leastwise_audit::{AuthResult, Origin};
use leastwise_base::Address;
use leastwise_mcp::{Item, Message, Operation, Request};
use leastwise_oauth::AuthError;
use leastwise_policy::{Denial, Exchange, Permit, decide};

use crate::refusal::Refusal;
use crate::reply::Answer;
use crate::trail::Trail;
use crate::upstream::{Ids, Outbound, Reply, UpstreamError};
use crate::visit::Visit;
use crate::{Body, Gateway, Server, cors, filter, headers, probe, read_body};

impl Gateway {
    /// Whether `path` is for [`Self::handle`].
    pub fn serves(path: &str) -> bool {
        path.strip_prefix("/mcp").is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub async fn handle(&self, request: http::Request<Incoming>, origin: Origin) -> Response<Body> {
        let (head, body) = request.into_parts();
        let page = self.check_origin(&head.headers);
        let mut response = if head.method == Method::OPTIONS && page.is_ok() {
            cors::preflight(&head.headers)
        } else {
            // The trail writes the audit line when it is dropped, however the request ends.
            let mut trail = Trail::begin(&self.log, &self.clock, origin);
            let outcome = match &page {
                Ok(_) => self.pass(&head, body, &mut trail).await,
                Err(refusal) => Err(refusal.clone()),
            };
            let answer =
                outcome.unwrap_or_else(|refusal| refusal.answer(&self.public_url, &mut trail));
            answer.into_response(trail)
        };
        if let Ok(Some(page)) = page {
            cors::allow(page, response.headers_mut());
        }
        response
    }

    async fn pass(
        &self,
        head: &Parts,
        body: Incoming,
        trail: &mut Trail,
    ) -> Result<Answer, Refusal> {
        let server = self.route(head, trail)?;
        let visit = self.authenticate(server, &head.headers, trail).await?;
        self.limit(&visit, trail)?;

        let body = self.read(head, body, trail).await?;
        let request = body.as_ref().map(|body| parse(body, &head.headers, trail)).transpose()?;
        let exchange = match (&request, &head.method) {
            (Some(request), _) => Exchange::Send(request),
            (None, &Method::GET) => Exchange::Listen,
            (None, _) => Exchange::EndSession,
        };
        let ids = visit.open_ids(&head.headers, trail)?;

        let permit = self.decide(&visit, exchange).await?;
        trail.permitted(&permit).await?;

        let reply = self.forward(&visit, &permit, &head.headers, ids).await?;
        self.filter(reply, visit.clone(), exchange)
    }

    fn route(&self, head: &Parts, trail: &mut Trail) -> Result<&Arc<Server>, Refusal> {
        let name = head.uri.path().strip_prefix("/mcp/").unwrap_or_default();
        let server =
            self.servers.get(name.strip_suffix('/').unwrap_or(name)).ok_or(Refusal::NoRoute)?;
        trail.server = Some(Arc::clone(server));
        Ok(server)
    }

    /// Before any look at the method or the body: some clients find the challenge with a bare GET.
    async fn authenticate(
        &self,
        server: &Arc<Server>,
        headers: &HeaderMap,
        trail: &mut Trail,
    ) -> Result<Visit, Refusal> {
        let outcome = match headers::bearer_credential(headers) {
            Some(bearer) => self.auth.authenticate(bearer, &server.policy.name, trail.began).await,
            None if headers.contains_key(AUTHORIZATION) => {
                Err(AuthError::Refused(AuthResult::Invalid, None))
            }
            None => Err(AuthError::Refused(AuthResult::Missing, None)),
        };
        match outcome {
            Ok(caller) => {
                (trail.auth_result, trail.caller) =
                    (Some(AuthResult::Ok), Some(Arc::clone(&caller)));
                Ok(Visit { server: Arc::clone(server), caller })
            }
            Err(AuthError::Refused(result, caller)) => {
                (trail.auth_result, trail.caller) = (Some(result), caller);
                // Only failures count, so a flood can't shut out an agent at the same address.
                let address = Address::from(trail.origin.client_ip);
                self.failures.take(&address, 1, trail.began).map_err(Refusal::TooManyFailures)?;
                Err(Refusal::Unauthenticated(result))
            }
            Err(AuthError::Store(error)) => Err(Refusal::Unavailable(error.to_string())),
        }
    }

    fn limit(&self, visit: &Visit, trail: &Trail) -> Result<(), Refusal> {
        self.log.check()?;
        self.calls.take(visit.caller.grant.id.as_str(), 1, trail.began).map_err(Refusal::OverRate)
    }

    /// The body of a POST; `None` for a GET or a DELETE.
    async fn read(
        &self,
        head: &Parts,
        body: Incoming,
        trail: &mut Trail,
    ) -> Result<Option<Bytes>, Refusal> {
        match head.method {
            Method::GET | Method::DELETE => Ok(None),
            Method::POST if headers::has_content_type(&head.headers, headers::JSON) => {
                let body =
                    read_body(body, self.limits.request_bytes.0, *self.limits.idle_timeout).await?;
                trail.bytes_in = body.len();
                Ok(Some(body))
            }
            Method::POST => Err(Refusal::NotJson),
            _ => Err(Refusal::MethodNotAllowed),
        }
    }

    async fn decide<'a>(
        &self,
        visit: &'a Visit,
        exchange: Exchange<'a>,
    ) -> Result<Permit<'a>, Denial> {
        let decision = decide(visit.authority(), exchange, visit);
        // A tool that is new to us may be a read-only one. Ask the server, and decide again.
        if let (Err(Denial::InsufficientScope { .. }), Exchange::Send(request)) =
            (&decision, exchange)
            && let Operation::Use(Item::Tool, tool) = &request.operation
            && visit.server.policy.uses_annotations()
            && !visit.server.catalog.knows(tool)
        {
            Box::pin(probe::refresh(&visit.server, Duration::ZERO, &self.clock)).await;
            return decide(visit.authority(), exchange, visit);
        }
        decision
    }

    /// Attaches the server's credential and sends. Dropping this future cancels the call.
    async fn forward(
        &self,
        visit: &Visit,
        permit: &Permit<'_>,
        headers: &HeaderMap,
        ids: Ids<'_>,
    ) -> Result<Reply, Refusal> {
        let Visit { server, caller } = visit;
        let whole = filter::needs_whole_reply(permit.exchange());
        let outbound =
            Outbound { permit, headers, ids, caller: Some(caller), timeout: server.timeout, whole };
        tokio::select! {
            // First, since the grant may have been revoked while the body was on its way.
            biased;
            () = caller.revoked().cancelled() => Err(Refusal::Unauthenticated(AuthResult::Revoked)),
            reply = server.upstream.send(outbound) => reply.map_err(UpstreamError::into),
        }
    }
}

fn parse<'a>(
    body: &'a [u8],
    headers: &HeaderMap,
    trail: &mut Trail,
) -> Result<Request<'a>, Refusal> {
    let message = Message::from_client(body)?;
    trail.note_message(&message);
    let request = Request::read(message, &headers::mirrors(headers)?)?;
    trail.note_request(&request);
    Ok(request)
}
