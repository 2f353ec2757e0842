-- The log. Every table is keyed by ledger first, and rows are only ever added.

CREATE SCHEMA log;

CREATE TABLE log.migrations (
    number     integer PRIMARY KEY,
    name       text NOT NULL,
    sha256     text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
);

-- The guards that were installed. It tells one that was removed from one that never could be installed.
CREATE TABLE log.guards (
    name text PRIMARY KEY
);

-- `entry` holds the exact bytes that were hashed. `event_id` and `leaf_hash` are derived from them.
CREATE TABLE log.entries (
    position  bigint NOT NULL CHECK (position >= 0),
    ledger    text COLLATE "C" NOT NULL,
    event_id  text COLLATE "C",
    leaf_hash bytea NOT NULL,
    entry     bytea NOT NULL,
    PRIMARY KEY (ledger, position)
);

CREATE UNIQUE INDEX entries_by_event_id ON log.entries (ledger, event_id) WHERE event_id IS NOT NULL;

-- The root over the 256^level leaves that start at index * 256^level. Level 0 is `entries.leaf_hash`.
CREATE TABLE log.hashes (
    index  bigint NOT NULL,
    level  smallint NOT NULL CHECK (level > 0),
    ledger text COLLATE "C" NOT NULL,
    hash   bytea NOT NULL,
    PRIMARY KEY (ledger, level, index)
);

-- One signed note for each commit, covering the first `size` entries.
CREATE TABLE log.checkpoints (
    size   bigint NOT NULL CHECK (size > 0),
    ledger text COLLATE "C" NOT NULL,
    note   bytea NOT NULL,
    PRIMARY KEY (ledger, size)
);

-- Take a ledger's lock until the transaction ends, then report what a writer has to know.
--
-- Positions are given out under this lock, so their order is the order of commits and no reader can
-- see position n + 1 before n. A sequence could not promise that. Each statement below takes a new
-- snapshot, and so sees all that the lock's last holder committed.
CREATE FUNCTION log.lock(
    name text, event_ids text[],
    OUT checkpoint bytea, OUT system_checkpoint bytea, OUT entry_count bigint, OUT seen bigint[]
) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('acl-ledger/log/' || name, 0));
    SELECT
        (SELECT note FROM ONLY log.checkpoints WHERE ledger = name ORDER BY size DESC LIMIT 1),
        (SELECT note FROM ONLY log.checkpoints WHERE ledger = 'system' ORDER BY size DESC LIMIT 1),
        (SELECT coalesce(max(position) + 1, 0) FROM ONLY log.entries WHERE ledger = name),
        ARRAY(
            SELECT found.position
            FROM unnest(event_ids) AS wanted,
                LATERAL (
                    SELECT position FROM ONLY log.entries WHERE ledger = name AND event_id = wanted LIMIT 1
                ) AS found
        )
    INTO checkpoint, system_checkpoint, entry_count, seen;
END
$$;

-- The only way in: entries at the next positions, with their tree hashes and their checkpoint.
CREATE FUNCTION log.append(
    name text, first bigint, entries bytea[], leaf_hashes bytea[], event_ids text[],
    levels smallint[], indexes bigint[], hashes bytea[], checkpoint bytea
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
    expected bigint;
    stored bigint;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended('acl-ledger/log/' || name, 0));
    SELECT coalesce(max(position) + 1, 0) INTO expected FROM ONLY log.entries WHERE ledger = name;
    IF first IS DISTINCT FROM expected THEN
        RAISE check_violation USING MESSAGE = format('ledger %s: expected position %s, got %s', name, expected, first);
    END IF;

    INSERT INTO log.entries (ledger, position, entry, leaf_hash, event_id)
    SELECT name, first + number - 1, entry, leaf_hash, event_id
    FROM unnest(entries, leaf_hashes, event_ids) WITH ORDINALITY AS given (entry, leaf_hash, event_id, number);
    GET DIAGNOSTICS stored = ROW_COUNT;
    IF stored <> cardinality(entries) THEN
        RAISE check_violation USING MESSAGE = format(
            'ledger %s: expected to store %s entries, stored %s', name, cardinality(entries), stored);
    END IF;

    IF cardinality(hashes) > 0 THEN
        INSERT INTO log.hashes (ledger, level, index, hash) SELECT name, * FROM unnest(levels, indexes, hashes);
    END IF;
    INSERT INTO log.checkpoints (ledger, size, note) VALUES (name, first + stored, checkpoint);
END
$$;
