use leastwise_outbound::Method;
use serde_json::{Value, json};

use super::admin::Admin;
use super::output::{self, text};
use crate::Failure;

#[derive(clap::Subcommand)]
pub enum Keys {
    /// Create a key, and show it once
    Create {
        /// What the key is for
        #[arg(long)]
        name: String,
        /// The server that it may call
        #[arg(long)]
        server: String,
        /// The scopes that it holds
        #[arg(long = "scope", value_name = "SCOPE", required = true, num_args = 1..)]
        scopes: Vec<String>,
        /// Narrows a bound, for all scopes or as NAME.SCOPE=VALUE for one; may be repeated
        #[arg(long = "bound", value_name = "NAME=VALUE", value_parser = super::bound)]
        bounds: Vec<(String, String)>,
        /// Whose key it is [default: the owner's]
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
        /// How long it lasts, such as 12h or 30d [default: until revoked]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// List the keys that still work
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// Revoke a key, at once
    Revoke {
        /// The key's id, as `keys list` shows it
        id: String,
        #[command(flatten)]
        admin: Admin,
    },
}

impl Keys {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Create { name, server, scopes, bounds, user, expires_in, json, admin } => {
                let new = json!({
                    "name": name, "server": server, "scopes": scopes, "bounds": super::group(bounds), "user": user, "expires_in": expires_in,
                });
                let key = admin.call(Method::POST, &["keys"], Some(new)).await?;
                if json { output::say(key) } else { show_created(&key) }
            }
            Self::List { json, admin } => {
                let keys = admin.list(&["keys"]).await?;
                if json { output::say(json!(keys)) } else { show_list(&keys) }
            }
            Self::Revoke { id, admin } => {
                if !id.starts_with(|c: char| c.is_ascii_hexdigit()) {
                    return Err(Failure::Other(
                        "no key has this id; `keys list` shows them".into(),
                    ));
                }
                admin.call(Method::DELETE, &["keys", &id], None).await?;
                output::say(format_args!("Revoked {id}."));
            }
        }
        Ok(())
    }
}

/// Only the key goes to standard output, so that a script can capture it.
fn show_created(key: &Value) {
    output::complain(format_args!(
        "Created the key {}. It is shown only now. Send it to {} as `Authorization: Bearer <key>`.",
        text(&key["id"]),
        text(&key["url"]),
    ));
    output::say(text(&key["key"]));
}

fn show_list(keys: &[Value]) {
    let time = |time: &Value| match time.as_str().and_then(|time| time.get(..16)) {
        Some(minute) => format!("{} UTC", minute.replace('T', " ")),
        None => "never".to_owned(),
    };
    let row = |key: &Value| {
        let [id, name, server, scopes] =
            ["id", "name", "server", "scopes"].map(|field| text(&key[field]));
        [id, name, server, scopes, time(&key["last_used_at"]), time(&key["expires_at"])]
    };
    let rows: Vec<_> = keys.iter().map(row).collect();
    if rows.is_empty() {
        return output::say("There are no keys. `leastwise keys create` makes one.");
    }
    output::table(["ID", "NAME", "SERVER", "SCOPES", "LAST USED", "EXPIRES"], &rows);
}
