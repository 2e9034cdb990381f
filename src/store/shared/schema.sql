-- A shared store. Formats 1 and 2 have the same tables, and differ in their records.
-- Every time outside the records is by the server's own clock.

CREATE TABLE pathgate.store (
    one boolean PRIMARY KEY DEFAULT true CHECK (one),
    format integer NOT NULL,
    secret bytea NOT NULL,
    -- The number of the last change, and its random token.
    revision bigint NOT NULL,
    token bigint NOT NULL,
    -- The lock: the token of the change under way, who makes it, and when others may break it.
    holder bigint,
    holder_name text,
    held_until timestamptz,
    -- Whether that change wants the gateways to give up their copies.
    recalling boolean NOT NULL DEFAULT false,
    -- The start of the server last seen, and when every lease given by an earlier one has run out.
    server_start timestamptz NOT NULL DEFAULT pg_postmaster_start_time(),
    settled_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- Users and roles, with the change that last wrote each. The record of one that was dropped is null.
CREATE TABLE pathgate.records (
    kind text NOT NULL CHECK (kind IN ('user', 'role')),
    name text COLLATE "C" NOT NULL,
    record text,
    revision bigint NOT NULL,
    PRIMARY KEY (kind, name)
);
CREATE INDEX ON pathgate.records (revision);

-- The latest changes.
CREATE TABLE pathgate.history (
    revision bigint PRIMARY KEY,
    token bigint NOT NULL
);

CREATE TABLE pathgate.gateways (
    id bigint PRIMARY KEY,
    name text NOT NULL,
    address text NOT NULL,
    process text NOT NULL,
    version text NOT NULL,
    login_method text NOT NULL,
    exposed boolean NOT NULL,
    lease interval NOT NULL,
    lease_until timestamptz NOT NULL,
    -- The token of the last change for which it gave up its copy.
    yielded bigint
);
