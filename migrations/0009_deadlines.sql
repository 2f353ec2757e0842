-- Only entries of format 2 fill these columns, so a build that an earlier release made is still right.
-- A time is text in UTC, in one width: a driver would turn the last instant of the year 9999 into infinity.
ALTER TABLE projections.acl_rows ADD COLUMN layers text, ADD COLUMN expires_at text COLLATE "C";
ALTER TABLE projections.acl_members ADD COLUMN expires_at text COLLATE "C";

CREATE INDEX acl_rows_by_deadline ON projections.acl_rows (build, expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX acl_members_by_deadline ON projections.acl_members (build, expires_at) WHERE expires_at IS NOT NULL;

-- No projector updates them.
CREATE TRIGGER watch_deadlines AFTER UPDATE OF layers, expires_at ON projections.acl_rows
FOR EACH ROW EXECUTE FUNCTION projections.watch_changed();
ALTER TABLE projections.acl_rows ENABLE ALWAYS TRIGGER watch_deadlines;
CREATE TRIGGER watch_deadlines AFTER UPDATE OF expires_at ON projections.acl_members
FOR EACH ROW EXECUTE FUNCTION projections.watch_changed();
ALTER TABLE projections.acl_members ENABLE ALWAYS TRIGGER watch_deadlines;

-- Views of their own, since a further column in a released view would break those who select all of them.
CREATE VIEW projections.row_deadlines AS
SELECT ledger, resource, principal, expires_at::timestamptz
FROM projections.builds JOIN projections.acl_rows ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0 AND expires_at IS NOT NULL;

CREATE VIEW projections.member_deadlines AS
SELECT ledger, group_id, member, expires_at::timestamptz
FROM projections.builds JOIN projections.acl_members ON build = builds.id
WHERE stage = 'live' AND projection = 'acl' AND version = 1 AND block = 0 AND expires_at IS NOT NULL;
