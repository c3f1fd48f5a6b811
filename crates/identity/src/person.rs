//! Where a user stands today. It is worked out afresh from the configuration, their roles and
//! what their providers last said, so nothing has to be updated when any of those changes.

use std::collections::BTreeMap;

use leastwise_base::Timestamp;
use leastwise_base::config::{FromSetting, List, choose};
use leastwise_policy::{Client, DEFAULT_ORG, Subject, Who};
use leastwise_store::identities::{self, Identity as Account};
use leastwise_store::users::{self, User};
use leastwise_store::{Connection, StoreError, orgs};

use crate::Identity;
use crate::provider::Provider;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Member,
    Admin,
    Owner,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Member, Self::Admin, Self::Owner];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Admin => "admin",
            Self::Owner => "owner",
        }
    }
}

impl FromSetting for Role {
    fn from_setting(text: &str) -> Result<Self, String> {
        choose(text, &Self::ALL.map(|role| (role.as_str(), role)))
    }
}

#[derive(Clone)]
pub struct Person {
    pub user: User,
    /// Whether they are an instance admin, who counts as an owner of every org.
    pub is_admin: bool,
    pub orgs: BTreeMap<String, Role>,
    /// The orgs that a provider puts them in, whatever an admin here does.
    pub provided_orgs: Vec<String>,
    pub accounts: Vec<Account>,
    memberships: Vec<String>,
    namespaces: Vec<String>,
    /// Until when all this holds if no provider answers again.
    pub known_until: Option<Timestamp>,
    /// Whether a provider has been out of reach for so long that we can't tell what they may do.
    pub is_unknown: bool,
}

impl Person {
    pub fn role_in(&self, org: &str) -> Option<Role> {
        let role = if self.is_admin { Some(Role::Owner) } else { self.orgs.get(org).copied() };
        role.filter(|_| self.user.suspended_at.is_none())
    }

    /// Whether they are an admin of anything.
    pub fn administers(&self) -> bool {
        self.is_admin || self.orgs.values().any(|role| *role >= Role::Admin)
    }

    /// Them, as the policy of a server in `org` sees them. `None` if they don't belong to it.
    pub fn subject(&self, org: &str, client: Option<Client>) -> Option<Subject> {
        let roles: &[&str] = match self.role_in(org)? {
            Role::Member => &["role:member"],
            Role::Admin => &["role:admin"],
            Role::Owner => &["role:admin", "role:owner"],
        };
        let memberships = self
            .memberships
            .iter()
            .cloned()
            .chain(roles.iter().map(|role| role.to_string()))
            .collect();
        Some(Subject {
            user: Some(self.user.name.clone()),
            memberships,
            namespaces: self.namespaces.clone(),
            client,
        })
    }

    /// Whether the account or one of its providers vouches for this address.
    pub(crate) fn has_address(&self, email: &str) -> bool {
        let mut addresses =
            self.accounts.iter().map(|account| &account.facts.email).chain([&self.user.email]);
        addresses.any(|address| address.as_deref() == Some(email))
    }

    fn join(&mut self, org: &str, role: Role) {
        let held = self.orgs.entry(org.to_owned()).or_default();
        *held = role.max(*held);
    }
}

/// What one account at a provider amounts to.
#[derive(Default)]
pub(crate) struct Standing {
    pub memberships: Vec<String>,
    /// Those of `memberships` in which they are an admin at the provider.
    pub admin_of: Vec<String>,
    pub namespaces: Vec<String>,
    pub is_allowed: bool,
}

pub(crate) fn matches(list: &List<Who>, memberships: &[String]) -> bool {
    list.iter().any(|who| memberships.contains(&who.0))
}

impl Identity {
    pub async fn person_by_id(
        &self,
        db: &mut Connection,
        user_id: &str,
    ) -> Result<Person, StoreError> {
        let user = users::get(db, user_id).await?;
        self.person(db, user).await
    }

    pub(crate) async fn person(
        &self,
        db: &mut Connection,
        user: User,
    ) -> Result<Person, StoreError> {
        let (accounts, now) = (identities::of_user(db, &user.id).await?, self.clock.now());
        let (orgs, provided_orgs, memberships, namespaces) = Default::default();
        let mut person = Person {
            user,
            is_admin: false,
            orgs,
            provided_orgs,
            accounts: Vec::new(),
            memberships,
            namespaces,
            known_until: None,
            is_unknown: false,
        };

        for account in &accounts {
            let Some(provider) =
                self.provider_of(account).filter(|_| !account.facts.memberships.is_empty())
            else {
                continue;
            };
            let can_ask = account.sealed_tokens.is_some();
            let until = account.checked_at.0
                + if can_ask { *self.config.sign_in.hold } else { provider.max_age() };
            match until <= now {
                true if can_ask => person.is_unknown = true,
                // The provider can't be asked without them, so they must sign in again.
                true => continue,
                false => {
                    person.known_until =
                        Some(person.known_until.map_or(until, |other| other.min(until)))
                }
            }
            let standing = match provider {
                Provider::Github(github) => github.standing(db, &account.facts).await?,
                Provider::Oidc(oidc) => oidc.standing(&account.facts, self.oidc.len() == 1),
            };
            if standing.is_allowed {
                person.join(DEFAULT_ORG, Role::Member);
                for (org, mirrored) in
                    self.config.mirrors().filter(|(_, name)| standing.memberships.contains(name))
                {
                    person.join(
                        org,
                        if standing.admin_of.contains(&mirrored) {
                            Role::Admin
                        } else {
                            Role::Member
                        },
                    );
                }
            }
            person.memberships.extend(standing.memberships);
            person.namespaces.extend(standing.namespaces);
        }
        person.provided_orgs = person.orgs.keys().cloned().collect();
        // Before the account's own address joins in, since an invited person may have chosen that.
        let is_named_admin = matches(&self.config.admins, &person.memberships);

        for member in orgs::memberships_of(db, &person.user.id).await? {
            if member.invited_at.is_some() || person.orgs.contains_key(&member.org_id) {
                person.join(&member.org_id, Role::from_setting(&member.role).unwrap_or_default());
            }
        }
        if let Some(email) = &person.user.email {
            let verified = person.user.email_verified_at.is_some();
            person.memberships.extend(Subject::of_address(email).take(if verified {
                usize::MAX
            } else {
                1
            }));
        }
        let is_active = !person.orgs.is_empty() && person.user.suspended_at.is_none();
        person.is_admin = is_active && (is_named_admin || person.user.admin_since.is_some());
        Ok(Person { accounts, ..person })
    }
}
