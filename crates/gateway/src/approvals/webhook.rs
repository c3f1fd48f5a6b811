//! Announces waiting calls, in a form that Slack's incoming webhooks take. Arguments aren't sent.

use std::time::Duration;

use leastwise_base::MacKey;
use leastwise_oauth::Caller;
use leastwise_store::approvals::Approval;
use secrecy::ExposeSecret;
use serde_json::json;
use tokio::sync::mpsc;

use crate::WebhookConfig;

const QUEUE: usize = 256;
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(5)];

pub struct Webhook(mpsc::Sender<String>);

impl Webhook {
    pub fn start(config: WebhookConfig) -> Self {
        let (queue, mut bodies) = mpsc::channel::<String>(QUEUE);
        tokio::spawn(async move {
            while let Some(body) = bodies.recv().await {
                if let Err(error) = deliver(&config, body).await {
                    tracing::warn!(
                        "the approval webhook failed: {}",
                        leastwise_outbound::explain(error)
                    );
                }
            }
        });
        Self(queue)
    }

    pub fn announce(&self, approval: &Approval, caller: &Caller, link: &str) {
        let (user, client) = (caller.actor.user.as_deref().unwrap_or_default(), &caller.grant.name);
        let tool: String = approval.tool.chars().take(200).collect();
        let text = format!(
            "{} wants to call {} on {}, for {}. <{link}|Approve or deny>",
            literal(client),
            literal(&tool),
            literal(&approval.server),
            literal(user),
        );
        let details = json!({
            "id": approval.id, "url": link, "user": user, "client": client, "server": approval.server,
            "tool": tool, "created_at": approval.created_at, "expires_at": approval.expires_at,
        });
        let body = json!({ "text": text, "unfurl_links": false, "event": "approval_requested", "approval": details });
        if self.0.try_send(body.to_string()).is_err() {
            tracing::warn!("the approval webhook is too far behind; an announcement was dropped");
        }
    }
}

/// As code, in which Slack makes no link and mentions no one.
fn literal(text: &str) -> String {
    format!(
        "`{}`",
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('`', "'")
    )
}

async fn deliver(config: &WebhookConfig, body: String) -> Result<(), leastwise_outbound::Error> {
    let signature =
        MacKey::new(config.secret.expose_secret().as_bytes()).sign_body(body.as_bytes());
    let client = leastwise_outbound::client().build()?;
    let mut outcome = Ok(());
    for pause in PAUSES {
        tokio::time::sleep(pause).await;
        let request = client.post(config.url.as_str()).header("content-type", "application/json");
        let request = request
            .header("x-leastwise-signature-256", format!("sha256={signature}"))
            .body(body.clone());
        outcome = request.send().await.and_then(|response| response.error_for_status()).map(drop);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
