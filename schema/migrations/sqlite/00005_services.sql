-- +goose Up

-- Load balancers, NAT, QoS, billing and mirrors. The tables and their triggers follow
-- the pattern of the first two migrations.

-- NULL is the default of a spec file. The columns after health count only while that is set.
CREATE TABLE load_balancers (
    id                 INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id         INTEGER NOT NULL,
    name               VARCHAR(63) NOT NULL,
    ipv4               VARCHAR(15),
    ipv6               VARCHAR(45),
    protocol           VARCHAR(16) NOT NULL DEFAULT 'tcp',
    port               INTEGER NOT NULL CHECK (typeof(port) = 'integer' AND port BETWEEN 1 AND 65535),
    backend_port       INTEGER CHECK (typeof(backend_port) IN ('integer', 'null') AND backend_port BETWEEN 1 AND 65535),
    direct             BOOLEAN NOT NULL DEFAULT 0 CHECK (direct IN (0, 1)),
    health             BOOLEAN NOT NULL DEFAULT 0 CHECK (health IN (0, 1)),
    health_port        INTEGER CHECK (typeof(health_port) IN ('integer', 'null') AND health_port BETWEEN 1 AND 65535),
    health_from        VARCHAR(45),
    health_interval_ns BIGINT CHECK (typeof(health_interval_ns) IN ('integer', 'null') AND health_interval_ns >= 1),
    health_rise        INTEGER CHECK (typeof(health_rise) IN ('integer', 'null') AND health_rise BETWEEN 1 AND 2147483647),
    health_fall        INTEGER CHECK (typeof(health_fall) IN ('integer', 'null') AND health_fall BETWEEN 1 AND 2147483647),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    CONSTRAINT ipv4_is_an_ipv4_address CHECK (ipv4 <> '' AND ipv4 NOT GLOB '*[^0-9.]*'),
    CONSTRAINT ipv6_is_an_address_in_lower_case CHECK (ipv6 <> '' AND ipv6 NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT protocol_is_tcp_or_udp CHECK (protocol IN ('tcp', 'udp')),
    CONSTRAINT health_from_is_an_address_in_lower_case CHECK (health_from <> '' AND health_from NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT it_has_an_ipv4_or_an_ipv6_address CHECK (ipv4 IS NOT NULL OR ipv6 IS NOT NULL),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

-- Controllers keep healthy.
CREATE TABLE backends (
    id          INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id  INTEGER,
    balancer_id INTEGER NOT NULL,
    port_id     INTEGER NOT NULL,
    weight      BIGINT NOT NULL DEFAULT 1 CHECK (typeof(weight) = 'integer' AND weight BETWEEN 1 AND 4294967295),
    drain       BOOLEAN NOT NULL DEFAULT 0 CHECK (drain IN (0, 1)),
    healthy     BOOLEAN NOT NULL DEFAULT 1 CHECK (healthy IN (0, 1)),
    UNIQUE (network_id, balancer_id, port_id),
    FOREIGN KEY (network_id, balancer_id) REFERENCES load_balancers (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);
CREATE INDEX backends_by_port ON backends (network_id, port_id);

CREATE TABLE source_nats (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    ipv4       VARCHAR(15),
    ipv6       VARCHAR(45),
    to_peers   TEXT,
    first_port INTEGER NOT NULL DEFAULT 1024 CHECK (typeof(first_port) = 'integer' AND first_port BETWEEN 1 AND 65535),
    last_port  INTEGER NOT NULL DEFAULT 65535 CHECK (typeof(last_port) = 'integer' AND last_port BETWEEN 1 AND 65535),
    block_size INTEGER NOT NULL DEFAULT 256 CHECK (typeof(block_size) = 'integer' AND block_size BETWEEN 1 AND 65535),
    max_blocks INTEGER CHECK (typeof(max_blocks) IN ('integer', 'null') AND max_blocks BETWEEN 1 AND 2147483647),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    CONSTRAINT ipv4_is_an_ipv4_address CHECK (ipv4 <> '' AND ipv4 NOT GLOB '*[^0-9.]*'),
    CONSTRAINT ipv6_is_an_address_in_lower_case CHECK (ipv6 <> '' AND ipv6 NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (to_peers <> '' AND to_peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    CONSTRAINT it_has_an_ipv4_or_an_ipv6_address CHECK (ipv4 IS NOT NULL OR ipv6 IS NOT NULL),
    CONSTRAINT first_port_is_not_above_last_port CHECK (first_port <= last_port),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE nat_members (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    nat_id     INTEGER NOT NULL,
    UNIQUE (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, nat_id) REFERENCES source_nats (network_id, id)
);
CREATE INDEX nat_members_by_nat ON nat_members (network_id, nat_id);

-- Only controllers write blocks, which is why none overlap. Deleting one gives it back.
CREATE TABLE nat_blocks (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    nat_id     INTEGER NOT NULL,
    port_id    INTEGER NOT NULL,
    first_port INTEGER NOT NULL CHECK (typeof(first_port) = 'integer' AND first_port BETWEEN 1 AND 65535),
    last_port  INTEGER NOT NULL CHECK (typeof(last_port) = 'integer' AND last_port BETWEEN 1 AND 65535),
    UNIQUE (network_id, nat_id, first_port),
    FOREIGN KEY (network_id, nat_id) REFERENCES source_nats (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);
CREATE INDEX nat_blocks_by_port ON nat_blocks (network_id, port_id);

-- Without inside, it is the port's first address of that family.
CREATE TABLE static_nats (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    inside     VARCHAR(45),
    outside    VARCHAR(45) NOT NULL,
    CONSTRAINT inside_is_an_address_in_lower_case CHECK (inside <> '' AND inside NOT GLOB '*[^0-9a-f.:]*'),
    CONSTRAINT outside_is_an_address_in_lower_case CHECK (outside <> '' AND outside NOT GLOB '*[^0-9a-f.:]*'),
    UNIQUE (network_id, port_id, outside),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

-- Rates are in bits a second.
CREATE TABLE qos_groups (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER NOT NULL,
    name       VARCHAR(63) NOT NULL,
    in_cap     BIGINT CHECK (typeof(in_cap) IN ('integer', 'null') AND in_cap >= 1),
    out_cap    BIGINT CHECK (typeof(out_cap) IN ('integer', 'null') AND out_cap >= 1),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    UNIQUE (network_id, id),
    UNIQUE (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE port_qos (
    id          INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id  INTEGER,
    port_id     INTEGER NOT NULL,
    group_id    INTEGER,
    weight      BIGINT CHECK (typeof(weight) IN ('integer', 'null') AND weight BETWEEN 1 AND 4294967295),
    in_cap      BIGINT CHECK (typeof(in_cap) IN ('integer', 'null') AND in_cap >= 1),
    in_reserve  BIGINT CHECK (typeof(in_reserve) IN ('integer', 'null') AND in_reserve >= 1),
    out_cap     BIGINT CHECK (typeof(out_cap) IN ('integer', 'null') AND out_cap >= 1),
    out_reserve BIGINT CHECK (typeof(out_reserve) IN ('integer', 'null') AND out_reserve >= 1),
    dscp        INTEGER CHECK (typeof(dscp) IN ('integer', 'null') AND dscp BETWEEN 0 AND 63),
    mss         INTEGER CHECK (typeof(mss) IN ('integer', 'null') AND mss BETWEEN 1 AND 65535),
    UNIQUE (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES qos_groups (network_id, id)
);
CREATE INDEX port_qos_by_group ON port_qos (network_id, group_id);

-- The classes of a port count in order of position, and then of id.
CREATE TABLE billing_classes (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (typeof(position) = 'integer' AND position >= 0),
    name       VARCHAR(63) NOT NULL,
    peers      TEXT,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores CHECK (
        name GLOB '[0-9A-Za-z]*' AND name NOT GLOB '*[^0-9A-Za-z._-]*' AND length(name) <= 63),
    CONSTRAINT peers_is_null_or_lists_addresses_prefixes_or_names CHECK (peers <> '' AND peers NOT GLOB '*[^0-9A-Za-z._:/, -]*'),
    UNIQUE (network_id, port_id, name),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

CREATE TABLE mirrors (
    id         INTEGER PRIMARY KEY AUTOINCREMENT CHECK (id > 0),
    network_id INTEGER,
    port_id    INTEGER NOT NULL,
    to_port_id INTEGER NOT NULL,
    direction  VARCHAR(16) NOT NULL DEFAULT 'both',
    CONSTRAINT direction_is_in_out_or_both CHECK (direction IN ('in', 'out', 'both')),
    UNIQUE (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, to_port_id) REFERENCES ports (network_id, id)
);
CREATE INDEX mirrors_by_to_port ON mirrors (network_id, to_port_id);

CREATE VIEW balancer_backends AS
SELECT t.name AS tenant, w.name AS network, l.name AS balancer, l.ipv4 AS ipv4, l.ipv6 AS ipv6, l.protocol AS protocol,
       l.port AS port, e.name AS endpoint, p.number AS number, b.weight AS weight, b.drain AS drain,
       b.healthy OR NOT l.health AS healthy, b.id AS backend_id, l.id AS balancer_id, b.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN load_balancers l ON l.network_id = w.id
JOIN backends b ON b.network_id = w.id AND b.balancer_id = l.id
JOIN ports p ON p.id = b.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE VIEW nat_ports AS
SELECT t.name AS tenant, w.name AS network, s.name AS source_nat, s.ipv4 AS ipv4, s.ipv6 AS ipv6, b.first_port AS first_port,
       b.last_port AS last_port, e.name AS endpoint, p.number AS number, b.id AS block_id, b.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN source_nats s ON s.network_id = w.id
JOIN nat_blocks b ON b.network_id = w.id AND b.nat_id = s.id
JOIN ports p ON p.id = b.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE VIEW qos_listing AS
SELECT t.name AS tenant, w.name AS network, e.name AS endpoint, p.number AS number, g.name AS qos_group, q.weight AS weight,
       q.in_cap AS in_cap, q.in_reserve AS in_reserve, q.out_cap AS out_cap, q.out_reserve AS out_reserve, q.dscp AS dscp,
       q.mss AS mss, q.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN port_qos q ON q.network_id = w.id
JOIN ports p ON p.id = q.port_id
JOIN nodes e ON e.id = p.node_id
LEFT JOIN qos_groups g ON g.id = q.group_id;

-- load_balancers
-- +goose StatementBegin
CREATE TRIGGER load_balancers_check_insert BEFORE INSERT ON load_balancers BEGIN
    SELECT RAISE(ABORT, 'load_balancers.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER load_balancers_insert AFTER INSERT ON load_balancers BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'load_balancers', NEW.id);
END;
CREATE TRIGGER load_balancers_update AFTER UPDATE ON load_balancers BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'load_balancers', NEW.id);
END;
CREATE TRIGGER load_balancers_delete BEFORE DELETE ON load_balancers BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'load_balancers', OLD.id);
    DELETE FROM backends WHERE network_id = OLD.network_id AND balancer_id = OLD.id;
END;
-- +goose StatementEnd

-- backends
-- +goose StatementBegin
CREATE TRIGGER backends_check_insert BEFORE INSERT ON backends BEGIN
    SELECT RAISE(ABORT, 'backends.balancer_id must be the id of a row of load_balancers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM load_balancers WHERE id = NEW.balancer_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'backends.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = (SELECT network_id FROM load_balancers WHERE id = NEW.balancer_id));
END;
CREATE TRIGGER backends_check_update BEFORE UPDATE OF balancer_id, port_id ON backends BEGIN
    SELECT RAISE(ABORT, 'backends.balancer_id must be the id of a row of load_balancers in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM load_balancers WHERE id = NEW.balancer_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'backends.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = (SELECT network_id FROM load_balancers WHERE id = NEW.balancer_id));
END;
CREATE TRIGGER backends_insert AFTER INSERT ON backends WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'backends', NEW.id);
END;
CREATE TRIGGER backends_fill AFTER INSERT ON backends WHEN NEW.network_id IS NULL BEGIN
    UPDATE backends SET network_id = (SELECT network_id FROM load_balancers WHERE id = NEW.balancer_id) WHERE id = NEW.id;
    DELETE FROM backends WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER backends_update AFTER UPDATE ON backends BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'backends', NEW.id);
END;
CREATE TRIGGER backends_delete BEFORE DELETE ON backends BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'backends', OLD.id);
END;
-- +goose StatementEnd

-- source_nats
-- +goose StatementBegin
CREATE TRIGGER source_nats_check_insert BEFORE INSERT ON source_nats BEGIN
    SELECT RAISE(ABORT, 'source_nats.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER source_nats_insert AFTER INSERT ON source_nats BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'source_nats', NEW.id);
END;
CREATE TRIGGER source_nats_update AFTER UPDATE ON source_nats BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'source_nats', NEW.id);
END;
CREATE TRIGGER source_nats_delete BEFORE DELETE ON source_nats BEGIN
    SELECT RAISE(ABORT, 'ports still use the source NAT: delete its rows of nat_members first')
    FROM nat_members WHERE network_id = OLD.network_id AND nat_id = OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'source_nats', OLD.id);
    DELETE FROM nat_blocks WHERE network_id = OLD.network_id AND nat_id = OLD.id;
END;
-- +goose StatementEnd

-- nat_members
-- +goose StatementBegin
CREATE TRIGGER nat_members_check_insert BEFORE INSERT ON nat_members BEGIN
    SELECT RAISE(ABORT, 'nat_members.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'nat_members.nat_id must be the id of a row of source_nats in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM source_nats WHERE id = NEW.nat_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER nat_members_check_update BEFORE UPDATE OF port_id, nat_id ON nat_members BEGIN
    SELECT RAISE(ABORT, 'nat_members.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'nat_members.nat_id must be the id of a row of source_nats in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM source_nats WHERE id = NEW.nat_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER nat_members_insert AFTER INSERT ON nat_members WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'nat_members', NEW.id);
END;
CREATE TRIGGER nat_members_fill AFTER INSERT ON nat_members WHEN NEW.network_id IS NULL BEGIN
    UPDATE nat_members SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM nat_members WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER nat_members_update AFTER UPDATE ON nat_members BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'nat_members', NEW.id);
END;
CREATE TRIGGER nat_members_delete BEFORE DELETE ON nat_members BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'nat_members', OLD.id);
END;
-- +goose StatementEnd

-- nat_blocks
-- +goose StatementBegin
CREATE TRIGGER nat_blocks_insert BEFORE INSERT ON nat_blocks WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'blocks are kept by the controller: insert into nat_members instead');
END;
CREATE TRIGGER nat_blocks_update BEFORE UPDATE ON nat_blocks WHEN (SELECT writing_revision FROM meta) IS NULL BEGIN
    SELECT RAISE(ABORT, 'blocks are kept by the controller: insert into nat_members instead');
END;
CREATE TRIGGER nat_blocks_delete BEFORE DELETE ON nat_blocks BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'nat_blocks', OLD.id);
END;
-- +goose StatementEnd

-- static_nats
-- +goose StatementBegin
CREATE TRIGGER static_nats_check_insert BEFORE INSERT ON static_nats BEGIN
    SELECT RAISE(ABORT, 'static_nats.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER static_nats_check_update BEFORE UPDATE OF port_id ON static_nats BEGIN
    SELECT RAISE(ABORT, 'static_nats.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER static_nats_insert AFTER INSERT ON static_nats WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'static_nats', NEW.id);
END;
CREATE TRIGGER static_nats_fill AFTER INSERT ON static_nats WHEN NEW.network_id IS NULL BEGIN
    UPDATE static_nats SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM static_nats WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER static_nats_update AFTER UPDATE ON static_nats BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'static_nats', NEW.id);
END;
CREATE TRIGGER static_nats_delete BEFORE DELETE ON static_nats BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'static_nats', OLD.id);
END;
-- +goose StatementEnd

-- qos_groups
-- +goose StatementBegin
CREATE TRIGGER qos_groups_check_insert BEFORE INSERT ON qos_groups BEGIN
    SELECT RAISE(ABORT, 'qos_groups.network_id must be the id of a row of networks')
    WHERE NOT EXISTS (SELECT 1 FROM networks WHERE id = NEW.network_id);
END;
CREATE TRIGGER qos_groups_insert AFTER INSERT ON qos_groups BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'qos_groups', NEW.id);
END;
CREATE TRIGGER qos_groups_update AFTER UPDATE ON qos_groups BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'qos_groups', NEW.id);
END;
CREATE TRIGGER qos_groups_delete BEFORE DELETE ON qos_groups BEGIN
    SELECT RAISE(ABORT, 'ports are still in the QoS group: clear their port_qos.group_id first')
    FROM port_qos WHERE network_id = OLD.network_id AND group_id = OLD.id;
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'qos_groups', OLD.id);
END;
-- +goose StatementEnd

-- port_qos
-- +goose StatementBegin
CREATE TRIGGER port_qos_check_insert BEFORE INSERT ON port_qos BEGIN
    SELECT RAISE(ABORT, 'port_qos.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'port_qos.group_id must be the id of a row of qos_groups in the same network')
    WHERE NEW.group_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM qos_groups WHERE id = NEW.group_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER port_qos_check_update BEFORE UPDATE OF port_id, group_id ON port_qos BEGIN
    SELECT RAISE(ABORT, 'port_qos.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'port_qos.group_id must be the id of a row of qos_groups in the same network')
    WHERE NEW.group_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM qos_groups WHERE id = NEW.group_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER port_qos_insert AFTER INSERT ON port_qos WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'port_qos', NEW.id);
END;
CREATE TRIGGER port_qos_fill AFTER INSERT ON port_qos WHEN NEW.network_id IS NULL BEGIN
    UPDATE port_qos SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM port_qos WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER port_qos_update AFTER UPDATE ON port_qos BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'port_qos', NEW.id);
END;
CREATE TRIGGER port_qos_delete BEFORE DELETE ON port_qos BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'port_qos', OLD.id);
END;
-- +goose StatementEnd

-- billing_classes
-- +goose StatementBegin
CREATE TRIGGER billing_classes_check_insert BEFORE INSERT ON billing_classes BEGIN
    SELECT RAISE(ABORT, 'billing_classes.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER billing_classes_check_update BEFORE UPDATE OF port_id ON billing_classes BEGIN
    SELECT RAISE(ABORT, 'billing_classes.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
END;
CREATE TRIGGER billing_classes_insert AFTER INSERT ON billing_classes WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'billing_classes', NEW.id);
END;
CREATE TRIGGER billing_classes_fill AFTER INSERT ON billing_classes WHEN NEW.network_id IS NULL BEGIN
    UPDATE billing_classes SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM billing_classes WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER billing_classes_update AFTER UPDATE ON billing_classes BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'billing_classes', NEW.id);
END;
CREATE TRIGGER billing_classes_delete BEFORE DELETE ON billing_classes BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'billing_classes', OLD.id);
END;
-- +goose StatementEnd

-- mirrors
-- +goose StatementBegin
CREATE TRIGGER mirrors_check_insert BEFORE INSERT ON mirrors BEGIN
    SELECT RAISE(ABORT, 'mirrors.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'mirrors.to_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.to_port_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER mirrors_check_update BEFORE UPDATE OF port_id, to_port_id ON mirrors BEGIN
    SELECT RAISE(ABORT, 'mirrors.port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.port_id AND network_id = COALESCE(NEW.network_id, network_id));
    SELECT RAISE(ABORT, 'mirrors.to_port_id must be the id of a row of ports in the same network')
    WHERE NOT EXISTS (SELECT 1 FROM ports WHERE id = NEW.to_port_id AND network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id));
END;
CREATE TRIGGER mirrors_insert AFTER INSERT ON mirrors WHEN NEW.network_id IS NOT NULL BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mirrors', NEW.id);
END;
CREATE TRIGGER mirrors_fill AFTER INSERT ON mirrors WHEN NEW.network_id IS NULL BEGIN
    UPDATE mirrors SET network_id = (SELECT network_id FROM ports WHERE id = NEW.port_id) WHERE id = NEW.id;
    DELETE FROM mirrors WHERE id = NEW.id AND network_id IS NULL; -- a duplicate, under OR IGNORE
END;
CREATE TRIGGER mirrors_update AFTER UPDATE ON mirrors BEGIN
    SELECT RAISE(ABORT, 'a row keeps its id and its network: delete it and insert another')
    WHERE NEW.id <> OLD.id OR NEW.network_id IS NOT COALESCE(OLD.network_id, NEW.network_id);
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), NEW.network_id, 'mirrors', NEW.id);
END;
CREATE TRIGGER mirrors_delete BEFORE DELETE ON mirrors BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id)
    VALUES ((SELECT writing_revision FROM meta), OLD.network_id, 'mirrors', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER networks_delete_services BEFORE DELETE ON networks BEGIN
    DELETE FROM nat_members WHERE network_id = OLD.id;
    DELETE FROM port_qos WHERE network_id = OLD.id;
    DELETE FROM load_balancers WHERE network_id = OLD.id;
    DELETE FROM source_nats WHERE network_id = OLD.id;
    DELETE FROM qos_groups WHERE network_id = OLD.id;
END;
CREATE TRIGGER ports_delete_services BEFORE DELETE ON ports BEGIN
    DELETE FROM backends WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM nat_members WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM nat_blocks WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM static_nats WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM port_qos WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM billing_classes WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM mirrors WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM mirrors WHERE network_id = OLD.network_id AND to_port_id = OLD.id;
END;
-- +goose StatementEnd
