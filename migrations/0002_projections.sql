-- Tables that are derived from the log, and can be rebuilt from it. docs/projections.md describes them.
--
-- Every index is partial on its own key. That excludes nothing, but a query can then use only the
-- index that was made for it, whatever the statistics of a young table lead the planner to believe.

CREATE SCHEMA IF NOT EXISTS projections;

-- One projection of one ledger, holding its first `size` entries. Every row below belongs to a build.
-- A rebuild fills a `next` build beside the `live` one, which it then retires.
CREATE TABLE projections.builds (
    id         integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ledger     text COLLATE "C" NOT NULL,
    projection text COLLATE "C" NOT NULL,
    version    integer NOT NULL,
    stage      text NOT NULL CHECK (stage IN ('live', 'next', 'retired')),
    size       bigint NOT NULL DEFAULT 0,
    stopped_at bigint,
    error      text
) WITH (fillfactor = 50);

CREATE UNIQUE INDEX builds_by_name ON projections.builds (ledger, projection, stage) WHERE stage <> 'retired';

-- All that the service may do to a projection. A rebuild under way goes on; one that failed starts again.
CREATE FUNCTION projections.request_rebuild(ledger_name text, projection_name text)
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    UPDATE projections.builds SET stage = 'retired'
    WHERE ledger = ledger_name AND projection = projection_name AND stage = 'next' AND error IS NOT NULL;

    INSERT INTO projections.builds (ledger, projection, version, stage)
    SELECT ledger, projection, version, 'next' FROM projections.builds
    WHERE ledger = ledger_name AND projection = projection_name AND stage = 'live'
    ON CONFLICT DO NOTHING;
$$;

-- Which projector is at work on a set of projections.
CREATE TABLE projections.leases (
    projections text COLLATE "C" PRIMARY KEY,
    holder      uuid NOT NULL,
    expires_at  timestamptz NOT NULL
);

-- The `acl` projection. A row holds from position `since` up to, but not at, `until`.
-- While it still holds, `until` is null and `block` is 0. projections/periods.py explains `block`.

CREATE TABLE projections.acl_nodes (
    since         bigint NOT NULL,
    until         bigint,
    block         bigint NOT NULL,
    created       bigint NOT NULL,
    parent_since  bigint NOT NULL,
    owner_since   bigint NOT NULL,
    inherit_since bigint NOT NULL,
    status_since  bigint NOT NULL,
    published     bigint,
    build         integer NOT NULL,
    inherit       boolean NOT NULL,
    id            text COLLATE "C" NOT NULL,
    kind          text NOT NULL,
    name          text,
    parent        text COLLATE "C",
    owner         text COLLATE "C",
    status        text,
    predecessor   text COLLATE "C",
    successor     text COLLATE "C"
);

CREATE INDEX acl_nodes_by_id ON projections.acl_nodes (build, id, block, since) WHERE id IS NOT NULL;
CREATE INDEX acl_nodes_by_parent ON projections.acl_nodes (build, parent, block, since) WHERE parent IS NOT NULL;
CREATE INDEX acl_nodes_by_owner ON projections.acl_nodes (build, owner, block, since) WHERE owner IS NOT NULL;

-- The two `earlier` arrays name the rights that were set before `since`, and the entry that set each.
CREATE TABLE projections.acl_rows (
    since          bigint NOT NULL,
    until          bigint,
    block          bigint NOT NULL,
    build          integer NOT NULL,
    resource       text COLLATE "C" NOT NULL,
    principal      text COLLATE "C" NOT NULL,
    allow          text[] NOT NULL,
    deny           text[] NOT NULL,
    earlier_rights text[],
    earlier_since  bigint[],
    copied_from    text COLLATE "C"
);

CREATE INDEX acl_rows_by_resource ON projections.acl_rows (build, resource, block, since) WHERE resource IS NOT NULL;
CREATE INDEX acl_rows_by_principal ON projections.acl_rows (build, principal, block, since) WHERE principal IS NOT NULL;

CREATE TABLE projections.acl_members (
    since    bigint NOT NULL,
    until    bigint,
    block    bigint NOT NULL,
    build    integer NOT NULL,
    group_id text COLLATE "C" NOT NULL,
    member   text COLLATE "C" NOT NULL
);

CREATE INDEX acl_members_by_group ON projections.acl_members (build, group_id, block, since) WHERE group_id IS NOT NULL;
CREATE INDEX acl_members_by_member ON projections.acl_members (build, member, block, since) WHERE member IS NOT NULL;

-- Nearly every entry moves a version, so these rows are only added: each holds until the id's next.
CREATE TABLE projections.acl_versions (
    since   bigint NOT NULL,
    version bigint NOT NULL,
    build   integer NOT NULL,
    id      text COLLATE "C" NOT NULL
);

CREATE INDEX acl_versions_by_id ON projections.acl_versions (build, id, since) WHERE id IS NOT NULL;

-- The `history` projection. `difference` is the `before`, `after` and `reached` of the entry's item.

CREATE TABLE projections.history_entries (
    position     bigint NOT NULL,
    effective_at timestamptz NOT NULL,
    recorded_at  timestamptz NOT NULL,
    build        integer NOT NULL,
    refused      boolean NOT NULL,
    difference   bytea
);

CREATE UNIQUE INDEX history_entries_by_position ON projections.history_entries (build, position)
WHERE position IS NOT NULL;
CREATE INDEX history_entries_by_time ON projections.history_entries (build, refused, effective_at, position)
WHERE effective_at IS NOT NULL;

-- An inverted index. A row is a run of the positions that have a term, in order, beginning with `first`.
CREATE TABLE projections.history_terms (
    first     bigint NOT NULL,
    build     integer NOT NULL,
    term      text COLLATE "C" NOT NULL,
    positions bigint[] NOT NULL
);

CREATE INDEX history_terms_by_term ON projections.history_terms (build, term, first) WHERE term IS NOT NULL;

-- How many events took effect in each hour.
CREATE TABLE projections.history_hours (
    hour    timestamptz NOT NULL,
    applied bigint NOT NULL,
    flagged bigint NOT NULL,
    refused bigint NOT NULL,
    build   integer NOT NULL,
    PRIMARY KEY (build, hour)
);

-- The present state, for people and for BI tools. These names and columns are stable.

CREATE VIEW projections.resources AS
SELECT ledger, node.id AS resource, kind, name, parent, owner, inherit, status, created, since AS changed
FROM projections.builds JOIN projections.acl_nodes AS node ON build = builds.id
WHERE stage = 'live' AND block = 0;

CREATE VIEW projections.acl AS
SELECT ledger, resource, principal, allow, deny, since AS changed
FROM projections.builds JOIN projections.acl_rows ON build = builds.id
WHERE stage = 'live' AND block = 0;

CREATE VIEW projections.memberships AS
SELECT ledger, group_id, member, since AS added
FROM projections.builds JOIN projections.acl_members ON build = builds.id
WHERE stage = 'live' AND block = 0;
