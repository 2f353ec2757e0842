-- A projector writes the past once. In the transaction that moves a build's cursor, it adds and ends rows at
-- the positions that the cursor passes. These triggers note any other write as an edit of that build.
--
-- A build that has been edited is never served again. So undoing the edit hides nothing.

-- It lies outside the schema `projections`, where the projector's login may change every table.
CREATE TABLE nodes.edits (
    build      integer NOT NULL,
    ledger     text COLLATE "C" NOT NULL,  -- These two are empty if there was no such build yet.
    projection text COLLATE "C" NOT NULL,
    PRIMARY KEY (build, ledger, projection)
);

-- Each edited build, under every name that it has had since. Nobody can write through a union.
CREATE VIEW projections.edits AS
SELECT build, ledger, projection FROM nodes.edits
UNION
SELECT build, builds.ledger, builds.projection FROM nodes.edits JOIN projections.builds ON id = build;

-- The last transaction that moved the cursor, and where it found it.
ALTER TABLE projections.builds ADD COLUMN moved_in xid8, ADD COLUMN moved_from bigint;

CREATE FUNCTION projections.note_edit(edited integer)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO nodes.edits
    SELECT edited, coalesce(ledger, ''), coalesce(projection, '')
    FROM (SELECT) AS always LEFT JOIN projections.builds ON id = edited
    ON CONFLICT DO NOTHING;
$$;

-- A build begins empty, under an id that was never used. It keeps its name, and only goes forwards.
CREATE FUNCTION projections.watch_build()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_edit boolean;
BEGIN
    IF TG_OP = 'INSERT' THEN
        NEW.id := nextval(pg_get_serial_sequence('projections.builds', 'id'));
        NEW.moved_in := NULL;
        NEW.moved_from := NULL;
        is_edit := NEW.size <> 0;
    ELSE
        NEW.moved_in := OLD.moved_in;
        NEW.moved_from := OLD.moved_from;
        IF NEW.size > OLD.size AND OLD.moved_in IS DISTINCT FROM pg_current_xact_id() THEN
            NEW.moved_in := pg_current_xact_id();
            NEW.moved_from := OLD.size;
        END IF;
        is_edit := (NEW.id, NEW.ledger, NEW.projection, NEW.version) <> (OLD.id, OLD.ledger, OLD.projection, OLD.version)
            OR NEW.size < OLD.size
            OR (NEW.stage <> OLD.stage AND (OLD.stage = 'retired' OR NEW.stage = 'next'));
        IF is_edit THEN
            PERFORM projections.note_edit(OLD.id);
        END IF;
    END IF;
    IF is_edit THEN
        INSERT INTO nodes.edits VALUES (NEW.id, NEW.ledger, NEW.projection) ON CONFLICT DO NOTHING;
    END IF;
    RETURN NEW;
END $$;

-- Rows are written only at positions that this transaction has moved their build's cursor past.
CREATE FUNCTION projections.watch_written()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    earliest refcursor;
    build_id integer;
    written_at bigint;
BEGIN
    IF TG_TABLE_NAME = 'history_hours' THEN
        OPEN earliest FOR SELECT build, NULL::bigint FROM written GROUP BY build;
    ELSIF TG_TABLE_NAME = 'history_entries' THEN
        OPEN earliest FOR SELECT build, min(position) FROM written GROUP BY build;
    ELSIF TG_TABLE_NAME = 'history_terms' THEN
        OPEN earliest FOR SELECT build, min(CASE WHEN first > ANY (positions) THEN -1 ELSE first END)
            FROM written GROUP BY build;
    ELSIF TG_OP = 'UPDATE' THEN
        OPEN earliest FOR SELECT build, min(until) FROM written GROUP BY build;
    ELSE
        OPEN earliest FOR SELECT build, min(since) FROM written GROUP BY build;
    END IF;
    LOOP
        FETCH earliest INTO build_id, written_at;
        EXIT WHEN NOT FOUND;
        IF NOT EXISTS (
            SELECT FROM projections.builds
            WHERE id = build_id AND moved_in = pg_current_xact_id() AND moved_from <= coalesce(written_at, size)
        ) THEN
            PERFORM projections.note_edit(build_id);
        END IF;
    END LOOP;
    CLOSE earliest;
    RETURN NULL;
END $$;

-- Rows are deleted only once their build is retired or gone.
CREATE FUNCTION projections.watch_deleted()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM projections.note_edit(id) FROM projections.builds
    WHERE id = ANY (ARRAY(SELECT DISTINCT build FROM deleted)) AND stage <> 'retired';
    RETURN NULL;
END $$;

-- For the updates that no projector makes at any position.
CREATE FUNCTION projections.watch_changed()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM projections.note_edit(OLD.build), projections.note_edit(NEW.build);
    RETURN NULL;
END $$;

CREATE TRIGGER watch BEFORE INSERT OR UPDATE ON projections.builds
FOR EACH ROW EXECUTE FUNCTION projections.watch_build();
ALTER TABLE projections.builds ENABLE ALWAYS TRIGGER watch;

DO $$
DECLARE
    ending CONSTANT text[] := '{until, block}';
    not_an_end CONSTANT text := 'OLD.until IS NOT NULL OR NEW.until IS NULL';
    watched record;
    fixed text;
    name text;
BEGIN
    -- For each table: the columns that a projector updates, and which updates of those are edits all the same.
    FOR watched IN SELECT * FROM (VALUES
        ('projections.acl_nodes'::regclass, ending, not_an_end),
        ('projections.acl_rows', ending, not_an_end),
        ('projections.acl_members', ending, not_an_end),
        ('projections.acl_versions', '{}', NULL),
        ('projections.history_entries', '{}', NULL),
        ('projections.history_terms', '{}', NULL),
        ('projections.history_hours', '{applied, flagged, refused}',
            'NEW.applied < OLD.applied OR NEW.flagged < OLD.flagged OR NEW.refused < OLD.refused')
    ) AS tables (relation, updated, is_edit) LOOP
        SELECT string_agg(quote_ident(attname), ', ') INTO fixed FROM pg_attribute
        WHERE attrelid = watched.relation AND attnum > 0 AND NOT attisdropped AND attname <> ALL (watched.updated);
        EXECUTE format(
            'CREATE TRIGGER watch_insert AFTER INSERT ON %1$s REFERENCING NEW TABLE AS written
                 EXECUTE FUNCTION projections.watch_written();
             CREATE TRIGGER watch_delete AFTER DELETE ON %1$s REFERENCING OLD TABLE AS deleted
                 EXECUTE FUNCTION projections.watch_deleted();
             CREATE TRIGGER watch_fixed AFTER UPDATE OF %2$s ON %1$s
                 FOR EACH ROW EXECUTE FUNCTION projections.watch_changed()',
            watched.relation, fixed);
        IF watched.is_edit IS NOT NULL THEN
            EXECUTE format(
                'CREATE TRIGGER watch_update AFTER UPDATE ON %1$s REFERENCING NEW TABLE AS written
                     EXECUTE FUNCTION projections.watch_written();
                 CREATE TRIGGER watch_updated AFTER UPDATE ON %1$s
                     FOR EACH ROW WHEN (%2$s) EXECUTE FUNCTION projections.watch_changed()',
                watched.relation, watched.is_edit);
        END IF;
        FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = watched.relation AND tgname LIKE 'watch\_%' LOOP
            EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', watched.relation, name);
        END LOOP;
    END LOOP;
END $$;

-- The views show only the build that is compared with the log, and not rows filed under any other.

CREATE OR REPLACE VIEW projections.resources AS
SELECT ledger, node.id AS resource, kind, name, parent, owner, inherit, status, created, since AS changed
FROM projections.builds JOIN projections.acl_nodes AS node ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0;

CREATE OR REPLACE VIEW projections.acl AS
SELECT ledger, resource, principal, allow, deny, since AS changed
FROM projections.builds JOIN projections.acl_rows ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0;

CREATE OR REPLACE VIEW projections.memberships AS
SELECT ledger, group_id, member, coalesce(added, since) AS added
FROM projections.builds JOIN projections.acl_members ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0;
