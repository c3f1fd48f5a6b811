-- An account at a sign-in provider, and the last that the provider said about it.
CREATE TABLE identities (
    provider      TEXT NOT NULL,
    -- With the provider's host or issuer, so that pointing a provider elsewhere merges no one.
    subject       TEXT NOT NULL,
    user_id       TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    facts         TEXT NOT NULL,
    sealed_tokens TEXT,
    -- Goes up with each change, so that a slow answer can't overwrite a newer one.
    revision      BIGINT NOT NULL,
    checked_at    BIGINT NOT NULL,
    -- When to ask again, and the time before which the provider mustn't be asked.
    due_at        BIGINT NOT NULL,
    quiet_until   BIGINT NOT NULL,
    PRIMARY KEY (provider, subject),
    UNIQUE (user_id, provider)
);
CREATE INDEX identities_due ON identities (due_at) WHERE sealed_tokens IS NOT NULL;

-- The numeric id that a GitHub name had when it was first resolved.
CREATE TABLE github_names (
    host      TEXT NOT NULL,
    name      TEXT NOT NULL,
    github_id TEXT NOT NULL,
    PRIMARY KEY (host, name)
);

CREATE TABLE webhook_deliveries (
    id          TEXT PRIMARY KEY,
    received_at BIGINT NOT NULL
);

-- A browser that is away at a provider.
CREATE TABLE sign_in_states (
    -- Of the state and the browser's cookie together.
    secret_hash TEXT PRIMARY KEY,
    errand      TEXT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX sign_in_states_by_expiry ON sign_in_states (expires_at);

-- Invite links and voucher codes.
CREATE TABLE invitations (
    id          TEXT PRIMARY KEY,
    -- invite or voucher
    kind        TEXT NOT NULL,
    secret_hash TEXT NOT NULL UNIQUE,
    org_id      TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    role        TEXT NOT NULL,
    email       TEXT,
    label       TEXT NOT NULL,
    note        TEXT NOT NULL,
    seats       BIGINT NOT NULL,
    used        BIGINT NOT NULL,
    -- Null for the operator.
    created_by  TEXT,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT,
    disabled_at BIGINT
);
CREATE INDEX invitations_by_org ON invitations (org_id, created_at);

CREATE TABLE password_resets (
    secret_hash TEXT PRIMARY KEY,
    user_id     TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    expires_at  BIGINT NOT NULL
);
