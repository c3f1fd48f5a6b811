//! From a server's reply to the client's answer. Of the server's headers, none is passed on.

use std::borrow::Cow;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use leastwise_base::Clock;
use leastwise_mcp::Operation;
use leastwise_mcp::sse::{self, Event};
use leastwise_policy::Exchange;
use tokio_util::sync::CancellationToken;

use crate::filter::Filter;
use crate::headers::{EVENT_STREAM, JSON, SESSION_ID};
use crate::refusal::Refusal;
use crate::trail::Trail;
use crate::upstream::{Content, Events, Reply, UpstreamError};
use crate::visit::Visit;
use crate::{Body, Gateway};

/// Load balancers cut streams that are quiet for much longer.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);

type Chunks = BoxStream<'static, Result<Bytes, UpstreamError>>;

/// What goes back to the client, whether from the server or from us.
pub struct Answer {
    status: StatusCode,
    pub headers: HeaderMap,
    payload: Payload,
}

enum Payload {
    Whole(Bytes),
    Streamed(Chunks),
}

/// Whether the reply is a stream that ends only when someone ends it.
pub fn is_endless(exchange: Exchange<'_>) -> bool {
    match exchange {
        Exchange::Send(request) => matches!(request.operation, Operation::Listen { .. }),
        Exchange::Listen => true,
        Exchange::EndSession => false,
    }
}

impl Gateway {
    pub(crate) fn filter(
        &self,
        reply: Reply,
        visit: Visit,
        exchange: Exchange<'_>,
    ) -> Result<Answer, Refusal> {
        let Reply { status, session, retry_after, content } = reply;
        let session = session.map(|id| visit.tag_session(&id));
        let filter = Filter::new(visit, exchange);

        let mut answer = match content {
            Content::Empty => Answer::empty(status),
            Content::Refused { text, is_json: true } => Answer::json(status, text),
            Content::Refused { text, .. } => {
                Answer::new(status, "text/plain", Payload::Whole(text))
            }
            Content::Message(bytes) => Answer::json(status, filter_message(&filter, bytes)?),
            Content::LongMessage(chunks) => {
                let revoked = filter.visit.caller.revoked().clone().cancelled_owned();
                Answer::new(status, JSON, Payload::Streamed(chunks.take_until(revoked).boxed()))
            }
            Content::Events(events) => {
                let closing =
                    if is_endless(exchange) { self.closing.clone() } else { Default::default() };
                let relay = Relay { events, filter, closing, clock: self.clock.clone() };
                let mut answer =
                    Answer::new(status, EVENT_STREAM, Payload::Streamed(relay.into_chunks()));
                answer.headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
                answer
            }
        };
        if let Some(session) = session.and_then(|id| HeaderValue::try_from(id).ok()) {
            answer.headers.insert(&SESSION_ID, session);
        }
        if let Some(seconds) = retry_after {
            answer.headers.insert(RETRY_AFTER, seconds);
        }
        Ok(answer)
    }
}

fn filter_message(filter: &Filter, bytes: Bytes) -> Result<Bytes, UpstreamError> {
    let text = str::from_utf8(&bytes).map_err(UpstreamError::unreadable)?;
    match filter.apply(text).map_err(UpstreamError::unreadable)? {
        Some(Cow::Borrowed(_)) => Ok(bytes),
        Some(Cow::Owned(changed)) => Ok(changed.into()),
        None => Err(UpstreamError::unreadable("expected a response")),
    }
}

impl Answer {
    pub fn empty(status: StatusCode) -> Self {
        Self { status, headers: HeaderMap::with_capacity(6), payload: Payload::Whole(Bytes::new()) }
    }

    pub fn json(status: StatusCode, text: impl Into<Bytes>) -> Self {
        Self::new(status, JSON, Payload::Whole(text.into()))
    }

    fn new(status: StatusCode, content_type: &'static str, payload: Payload) -> Self {
        let mut answer = Self { payload, ..Self::empty(status) };
        answer.headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        answer.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        answer.headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        answer
    }

    /// A stream takes the trail along, so that its line tells how it ended.
    pub fn into_response(self, mut trail: Trail) -> Response<Body> {
        trail.status = self.status.as_u16();
        if let Some(session) = self.headers.get(&SESSION_ID).and_then(|id| id.to_str().ok()) {
            trail.note_session(session);
        }
        let body = match self.payload {
            Payload::Whole(bytes) => {
                trail.bytes_out = bytes.len();
                Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
            }
            Payload::Streamed(chunks) => Body::new(StreamBody::new(chunks.map(move |chunk| {
                trail.note_chunk(&chunk);
                chunk.map(Frame::data).map_err(io::Error::other)
            }))),
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (self.status, self.headers);
        response
    }
}

/// Passes events on one at a time, for as long as the grant lasts.
struct Relay {
    events: Events,
    filter: Filter,
    closing: CancellationToken,
    clock: Clock,
}

impl Relay {
    fn into_chunks(self) -> Chunks {
        // A comment at once, or a proxy in front may hold the headers back.
        let opening = stream::iter([Ok(Bytes::from_static(sse::KEEP_ALIVE))]);
        let rest = stream::unfold(self, |mut relay| async { Some((relay.next().await?, relay)) });
        opening.chain(rest).boxed()
    }

    async fn next(&mut self) -> Option<Result<Bytes, UpstreamError>> {
        let caller = &self.filter.visit.caller;
        let chunk = tokio::select! {
            biased;
            () = caller.revoked().cancelled() => return None,
            () = self.closing.cancelled() => return None,
            event = self.events.next() => event?.map(|event| self.filter_event(event).encode().into()),
            () = tokio::time::sleep(KEEP_ALIVE) => Ok(Bytes::from_static(sse::KEEP_ALIVE)),
        };
        (!caller.grant.has_expired(self.clock.now())).then_some(chunk)
    }

    /// An event whose data is withheld still goes out with its id, which the client resumes by.
    fn filter_event(&self, mut event: Event) -> Event {
        if let Some(id) = event.id.as_mut().filter(|id| !id.is_empty()) {
            *id = self.filter.visit.tag_event(id);
        }
        let Some(data) = event.data.as_deref().filter(|data| !data.is_empty()) else {
            return event;
        };
        match self.filter.apply(data) {
            Ok(Some(Cow::Borrowed(_))) => {}
            Ok(changed) => event.data = changed.map(Cow::into_owned),
            Err(error) => {
                let server = &self.filter.visit.server.policy.name;
                tracing::warn!(server, "withheld an event that can't be read: {error}");
                event.data = None;
            }
        }
        event
    }
}
