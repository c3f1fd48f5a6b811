-- Runs on SQLite and PostgreSQL alike. Ids are text; times are milliseconds since the Unix epoch.
-- A column named *_hash holds a SHA-256 digest, except password_hash, which holds Argon2id.

CREATE TABLE orgs (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE users (
    id                TEXT PRIMARY KEY,
    -- Never changes, and is never anyone else's while the account exists.
    name              TEXT NOT NULL UNIQUE,
    -- Only for an account with a password.
    email             TEXT UNIQUE,
    email_verified_at BIGINT,
    password_hash     TEXT,
    admin_since       BIGINT,
    suspended_at      BIGINT,
    created_at        BIGINT NOT NULL
);

CREATE TABLE members (
    org_id     TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    role       TEXT NOT NULL,
    -- If null, the row only sets the role of someone who belongs through a sign-in provider.
    invited_at BIGINT,
    PRIMARY KEY (org_id, user_id)
);
CREATE INDEX members_by_user ON members (user_id);

CREATE TABLE setup_links (
    secret_hash TEXT PRIMARY KEY,
    expires_at  BIGINT NOT NULL
);

CREATE TABLE browser_sessions (
    secret_hash TEXT PRIMARY KEY,
    id          TEXT NOT NULL UNIQUE,
    device      TEXT NOT NULL,
    user_id     TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX browser_sessions_by_user ON browser_sessions (user_id, created_at);

CREATE TABLE clients (
    id            TEXT PRIMARY KEY,
    name          TEXT NOT NULL,
    redirect_uris TEXT NOT NULL,
    secret_hash   TEXT,
    created_at    BIGINT NOT NULL,
    approved_at   BIGINT
);
CREATE INDEX clients_unused ON clients (created_at) WHERE approved_at IS NULL;

CREATE TABLE grants (
    id             TEXT PRIMARY KEY,
    org_id         TEXT NOT NULL REFERENCES orgs (id) ON DELETE CASCADE,
    user_id        TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    -- A grant has a client, or else it is an API key and has a secret.
    client_id      TEXT,
    secret_hash    TEXT,
    secret_hint    TEXT,
    name           TEXT NOT NULL,
    access         TEXT NOT NULL,
    predecessors   TEXT NOT NULL,
    -- The number of the current refresh token, 0 before the first, and when the latest were issued.
    generation     BIGINT NOT NULL,
    issued_at      TEXT NOT NULL,
    created_at     BIGINT NOT NULL,
    expires_at     BIGINT,
    last_used_at   BIGINT,
    revoked_at     BIGINT
);
CREATE INDEX grants_by_user ON grants (user_id, created_at);
CREATE INDEX grants_by_expiry ON grants (expires_at);
CREATE INDEX grants_revoked ON grants (revoked_at) WHERE revoked_at IS NOT NULL;

CREATE TABLE codes (
    secret_hash      TEXT PRIMARY KEY,
    grant_id         TEXT NOT NULL REFERENCES grants (id) ON DELETE CASCADE,
    redirect_uri     TEXT NOT NULL,
    challenge        TEXT NOT NULL,
    scopes_requested TEXT NOT NULL,
    expires_at       BIGINT NOT NULL,
    used_at          BIGINT
);
CREATE INDEX codes_by_grant ON codes (grant_id);

-- The gateway's own keys, sealed under the master key.
CREATE TABLE sealed_keys (
    id         TEXT PRIMARY KEY,
    sealed     TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

-- Security events, each committed with the change that it describes and then copied to the log.
CREATE TABLE events (
    id         TEXT PRIMARY KEY,
    line       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    logged_at  BIGINT
);
CREATE INDEX events_by_time ON events (created_at);
CREATE INDEX events_unlogged ON events (created_at) WHERE logged_at IS NULL;
