use leastwise_base::config::{FromSetting, List};

/// The user and the client that a decision is about.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    /// Absent for an anonymous caller.
    pub user: Option<String>,
    /// Everything that a `who` could name and that is true of the user, in lower case.
    pub memberships: Vec<String>,
    /// Absent for an API key or an anonymous caller.
    pub client: Option<Client>,
}

#[derive(Clone, Debug, Default)]
pub struct Client {
    pub id: String,
    /// Chosen by the client, so it proves nothing.
    pub name: String,
}

impl Subject {
    /// A user, with the memberships that follow from the name and any `others`.
    pub fn new(
        user: &str,
        others: impl IntoIterator<Item = String>,
        client: Option<Client>,
    ) -> Self {
        let domain = user.rsplit_once('@').map(|(_, domain)| format!("domain:{domain}"));
        let all = [format!("user:{user}")].into_iter().chain(domain).chain(others);
        let memberships = all.map(|membership| membership.to_lowercase()).collect();
        Self { user: Some(user.to_owned()), memberships, client }
    }

    /// Whether the user is any of `who`. With no list, everyone is.
    pub(crate) fn is(&self, who: Option<&List<Who>>) -> bool {
        who.is_none_or(|who| who.iter().any(|who| self.memberships.contains(&who.0)))
    }

    pub(crate) fn uses(&self, clients: &List<String>) -> bool {
        self.client.as_ref().is_some_and(|client| clients.iter().any(|id| id.value == client.id))
    }
}

/// A set of users, such as `user:ada@example.com`.
#[derive(Clone, Debug)]
pub struct Who(pub String);

impl Who {
    /// Whether the user's name alone tells if they belong.
    pub(crate) fn follows_from_name(&self) -> bool {
        self.0.starts_with("user:") || self.0.starts_with("domain:")
    }
}

impl FromSetting for Who {
    fn from_setting(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        match text.split_once(':') {
            Some(("user" | "domain", name)) if !name.is_empty() && !name.contains('*') => {
                Ok(Self(text))
            }
            Some(("role", "owner" | "admin" | "member")) => Ok(Self(text)),
            _ => {
                Err("expected user:ADDRESS, domain:NAME, or role:owner, role:admin or role:member"
                    .into())
            }
        }
    }
}
