//! How a command reaches the admin API of the gateway that runs on this machine.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use leastwise_outbound::Method;
use serde_json::Value;

use crate::config::{self, DEFAULT_FILE};
use crate::data_dir::Operator;
use crate::failure::{Context, Failure};

#[derive(clap::Args)]
pub struct Admin {
    /// The gateway's configuration file [default: leastwise.yaml, if there is one]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The gateway's data directory, if no file names it
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Admin {
    /// `path` is the segments below `/api/v1`. An answer with no body is `null`.
    pub async fn call(
        &self,
        method: Method,
        path: &[&str],
        body: Option<Value>,
    ) -> Result<Value, Failure> {
        let data_dir = self.data_dir()?;
        let not_running = || {
            Failure::Other(format!(
                "no gateway is running with its data in {}. Start it, or point to it with --config or --data-dir",
                data_dir.display()
            ))
        };
        let operator = match Operator::find(&data_dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(not_running()),
            found => found.context(format_args!(
                "can't read the operator's file in {}",
                data_dir.display()
            ))?,
        };

        let mut url = url::Url::parse(&operator.url).context("the operator's file is damaged")?;
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.extend(["api", "v1"]).extend(path);
        }
        let client = leastwise_outbound::client()
            .no_proxy()
            .tls_certs_only([])
            .timeout(Duration::from_secs(30));
        let mut request = client.build().context("can't make an HTTP client")?.request(method, url);
        if let Some(body) = &body {
            request = request.json(body);
        }
        let response = match request.bearer_auth(&operator.credential).send().await {
            Err(error) if error.is_connect() => return Err(not_running()),
            response => response.context("the gateway didn't answer")?,
        };

        let status = response.status();
        let answer: Value = response.json().await.unwrap_or_default();
        match answer["error"]["message"].as_str() {
            _ if status.is_success() => Ok(answer),
            Some(message) => Err(Failure::Other(message.to_owned())),
            None => Err(Failure::Other(format!("the gateway answered {status}"))),
        }
    }

    /// The `items` of a list.
    pub async fn list(&self, path: &[&str]) -> Result<Vec<Value>, Failure> {
        let items = self.call(Method::GET, path, None).await?["items"].take();
        serde_json::from_value(items).context("the gateway's answer can't be read")
    }

    pub fn file(&self) -> Option<&Path> {
        self.config.as_deref().or(Some(Path::new(DEFAULT_FILE)).filter(|file| file.exists()))
    }

    pub fn data_dir(&self) -> Result<PathBuf, Failure> {
        self.data_dir.clone().map_or_else(|| config::data_dir_in(self.file()), Ok)
    }
}
