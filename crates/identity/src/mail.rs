//! The two mails that we send: an invite link, and a reset link.

use std::time::Duration;

use leastwise_base::config::FromSetting;
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use secrecy::{ExposeSecret, SecretString};

use crate::{Identity, MailConfig};

type Transport = AsyncSmtpTransport<Tokio1Executor>;

/// `smtps://user:password@host`, or `smtp://...` with STARTTLS, which only loopback may go without.
#[derive(Clone)]
pub struct Smtp(Transport);

#[derive(Clone)]
pub struct Sender(Mailbox);

impl FromSetting for Smtp {
    fn from_setting(text: &str) -> Result<Self, String> {
        const EXPECTED: &str =
            "expected smtps://user:password@host, or smtp://user:password@host:587";
        let mut url = url::Url::parse(text).map_err(|_| EXPECTED)?;
        let is_loopback = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        if url.scheme() == "smtp" && !is_loopback {
            url.set_query(Some("tls=required"));
        }
        let transport = Transport::from_url(url.as_str()).map_err(|_| EXPECTED)?;
        Ok(Self(transport.timeout(Some(Duration::from_secs(10))).build()))
    }
}

impl FromSetting for Sender {
    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse()
            .map(Self)
            .map_err(|_| "expected an address, such as Leastwise <mcp@example.com>".into())
    }
}

pub struct Mailer {
    transport: Transport,
    from: Mailbox,
}

impl Mailer {
    pub fn new(config: &MailConfig) -> Self {
        Self { transport: config.smtp.0.clone(), from: config.from.0.clone() }
    }

    async fn send(
        &self,
        to: &str,
        subject: &str,
        text: String,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let message = Message::builder().from(self.from.clone()).to(to.parse()?).subject(subject);
        let message = message.header(ContentType::TEXT_PLAIN).body(text)?;
        tokio::time::timeout(Duration::from_secs(15), self.transport.send(message)).await??;
        Ok(())
    }
}

impl Identity {
    /// Each of these tells whether the mail went out.
    pub(crate) async fn mail_invite(&self, to: &str, link: &SecretString) -> bool {
        let (url, link) = (&self.public_url, link.expose_secret());
        let text = format!(
            "You are invited to the Leastwise gateway at {url}.\n\nThis link works once, for 7 days:\n\n{link}\n"
        );
        self.mail(to, "You are invited to Leastwise", text).await
    }

    pub(crate) async fn mail_reset(&self, to: &str, link: &SecretString) -> bool {
        let (url, link) = (&self.public_url, link.expose_secret());
        let text = format!(
            "To choose a new password at {url}, open this link. It works once, for an hour:\n\n{link}\n\n\
             If you didn't ask for it, you needn't do anything.\n"
        );
        self.mail(to, "Reset your Leastwise password", text).await
    }

    async fn mail(&self, to: &str, subject: &str, text: String) -> bool {
        let Some(mailer) = &self.mailer else { return false };
        mailer
            .send(to, subject, text)
            .await
            .inspect_err(|error| tracing::error!("can't send mail: {error}"))
            .is_ok()
    }
}
