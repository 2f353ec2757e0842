-- Shorter ways to store the same facts. projections/builtin/packing.py explains them.
-- Rows that an earlier release wrote stay as they are, and mean what they meant.

-- Every reader and every projector comes to this table first, so none can deadlock with what follows.
LOCK projections.builds;

-- Release 0.1 would overlook what is packed, so nothing is until that release can no longer run.
CREATE FUNCTION projections.may_pack()
RETURNS boolean LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM nodes.formats WHERE format = 2);
END $$;

-- The rows of an ACL that packed nodes share. `since` is the position that created the first of them.
CREATE TABLE projections.acl_shared (
    since       bigint NOT NULL,
    build       integer NOT NULL,
    principal   text COLLATE "C" NOT NULL,
    allow       text[] NOT NULL,
    deny        text[] NOT NULL,
    copied_from text COLLATE "C"
);

CREATE INDEX acl_shared_by_since ON projections.acl_shared (build, since) WHERE since > 0;
CREATE INDEX acl_shared_by_principal ON projections.acl_shared (build, principal, since) WHERE principal IS NOT NULL;

-- For a packed node, the `since` of its ACL, which may have no rows.
ALTER TABLE projections.acl_nodes
    ADD COLUMN acl bigint,
    ADD CONSTRAINT packed_nodes_hold CHECK (acl IS NULL OR (acl BETWEEN 1 AND since AND until IS NULL AND block = 0));

CREATE INDEX acl_nodes_by_acl ON projections.acl_nodes (build, acl) WHERE acl > 0;

-- PostgreSQL stores equal keys once. Rounding `since` makes the keys equal for nodes that were created together.
DROP INDEX projections.acl_nodes_by_parent, projections.acl_nodes_by_owner;
CREATE INDEX acl_nodes_by_parent ON projections.acl_nodes (build, parent, block, (since >> 8)) WHERE parent IS NOT NULL;
CREATE INDEX acl_nodes_by_owner ON projections.acl_nodes (build, owner, block, (since >> 8)) WHERE owner IS NOT NULL;

-- `same_as` is the position of the entry that stores this one's difference. `resource` stands for a term.
ALTER TABLE projections.history_entries ADD COLUMN same_as bigint, ADD COLUMN resource text COLLATE "C";

-- The hash only narrows a search, which then compares the id. No other index has the order `position + 0`.
CREATE INDEX history_entries_by_resource
ON projections.history_entries (build, hashtextextended(resource, 0), (position + 0)) WHERE resource IS NOT NULL;

-- Gives those of these nodes that are packed their own rows and version, and drops the ACLs that nobody shares then.
-- It writes at positions that the cursor passed long ago, but whatever it is given, it changes no fact.
CREATE FUNCTION projections.unpack(build_id integer, ids text[], positions bigint[])
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    places tid[];
    acls bigint[];
BEGIN
    -- Only one transaction at a time can have moved the cursor, so no node is unpacked twice.
    IF NOT EXISTS (SELECT FROM projections.builds WHERE id = build_id AND moved_in = pg_current_xact_id()) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'only a transaction that moves the cursor may unpack';
    END IF;
    SELECT array_agg(place), array_agg(acl) INTO places, acls
    FROM unnest(ids, positions) AS named (id, since), LATERAL (
        SELECT ctid AS place, acl FROM projections.acl_nodes
        WHERE build = build_id AND id = named.id AND block = 0 AND since = named.since AND acl IS NOT NULL OFFSET 0
    ) AS node;
    IF places IS NULL THEN
        RETURN;
    END IF;

    PERFORM set_config('acl_ledger.unpacking', 'on', true);
    INSERT INTO projections.acl_rows (build, since, block, resource, principal, allow, deny, copied_from)
    SELECT build, since, block, id, shared.* FROM projections.acl_nodes AS node, LATERAL (
        SELECT principal, allow, deny, copied_from FROM projections.acl_shared
        WHERE build = build_id AND since = node.acl AND since > 0 OFFSET 0
    ) AS shared
    WHERE node.ctid = ANY (places);

    INSERT INTO projections.acl_versions (build, id, since, version)
    SELECT build, id, since, since FROM projections.acl_nodes WHERE ctid = ANY (places);

    UPDATE projections.acl_nodes SET acl = NULL WHERE ctid = ANY (places);

    DELETE FROM projections.acl_shared WHERE ctid = ANY (ARRAY(
        SELECT place FROM (SELECT DISTINCT unnest(acls)) AS given_up (acl), LATERAL (
            SELECT ctid AS place FROM projections.acl_shared
            WHERE build = build_id AND since = given_up.acl AND since > 0 OFFSET 0
        ) AS shared
        WHERE NOT EXISTS (
            SELECT FROM projections.acl_nodes WHERE build = build_id AND acl = given_up.acl AND acl > 0 OFFSET 0
        )
    ));
    PERFORM set_config('acl_ledger.unpacking', '', true);
END $$;

-- The triggers of migration 0007 pass over what `unpack` writes. Anyone can make its setting, so that counts
-- only for a role which could delete the note of an edit anyway, as the function's owner can.
DO $$
DECLARE
    outside_unpack CONSTANT text := $when$(
        current_setting('acl_ledger.unpacking', true) IS DISTINCT FROM 'on'
        OR NOT has_table_privilege('nodes.edits'::regclass, 'DELETE')
    )$when$;
    inserted CONSTANT text := 'REFERENCING NEW TABLE AS written';
    each_row CONSTANT text := 'FOR EACH ROW';
    watch record;
BEGIN
    FOR watch IN SELECT * FROM (VALUES
        ('acl_rows', 'watch_insert', 'INSERT', inserted, outside_unpack, 'watch_written'),
        ('acl_versions', 'watch_insert', 'INSERT', inserted, outside_unpack, 'watch_written'),
        ('acl_nodes', 'watch_updated', 'UPDATE', each_row,
            '(OLD.until IS NOT NULL OR NEW.until IS NULL) AND ' || outside_unpack, 'watch_changed'),
        ('acl_nodes', 'watch_packing', 'UPDATE OF acl', each_row, outside_unpack, 'watch_changed'),
        ('acl_shared', 'watch_insert', 'INSERT', inserted, 'true', 'watch_written'),
        ('acl_shared', 'watch_delete', 'DELETE', 'REFERENCING OLD TABLE AS deleted', outside_unpack, 'watch_deleted'),
        ('acl_shared', 'watch_fixed', 'UPDATE', each_row, 'true', 'watch_changed'),
        ('history_entries', 'watch_packing', 'UPDATE OF same_as, resource', each_row, 'true', 'watch_changed')
    ) AS triggers (relation, name, event, level, condition, function) LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER %2$I AFTER %3$s ON projections.%1$I %4$s WHEN (%5$s)
                 EXECUTE FUNCTION projections.%6$I();
             ALTER TABLE projections.%1$I ENABLE ALWAYS TRIGGER %2$I',
            watch.relation, watch.name, watch.event, watch.level, watch.condition, watch.function);
    END LOOP;
END $$;

CREATE OR REPLACE VIEW projections.acl AS
SELECT ledger, resource, principal, allow, deny, since AS changed
FROM projections.builds JOIN projections.acl_rows ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0
UNION ALL
SELECT ledger, node.id, principal, allow, deny, node.since
FROM projections.builds
JOIN projections.acl_nodes AS node ON node.build = builds.id
JOIN projections.acl_shared AS shared ON shared.build = builds.id AND shared.since = node.acl
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0 AND node.acl > 0 AND shared.since > 0;
