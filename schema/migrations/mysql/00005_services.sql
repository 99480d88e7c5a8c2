-- +goose NO TRANSACTION
-- +goose Up

-- The tables and triggers of ../sqlite, which says what they mean.

CREATE TABLE IF NOT EXISTS load_balancers (
    id                 BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id         BIGINT NOT NULL,
    name               VARCHAR(255) NOT NULL,
    ipv4               VARCHAR(15),
    ipv6               VARCHAR(45),
    protocol           VARCHAR(16) NOT NULL DEFAULT 'tcp',
    port               INTEGER NOT NULL CHECK (port BETWEEN 1 AND 65535),
    backend_port       INTEGER CHECK (backend_port BETWEEN 1 AND 65535),
    direct             BOOLEAN NOT NULL DEFAULT 0 CHECK (direct IN (0, 1)),
    health             BOOLEAN NOT NULL DEFAULT 0 CHECK (health IN (0, 1)),
    health_port        INTEGER CHECK (health_port BETWEEN 1 AND 65535),
    health_from        VARCHAR(45),
    health_interval_ns BIGINT CHECK (health_interval_ns >= 1),
    health_rise        INTEGER CHECK (health_rise BETWEEN 1 AND 2147483647),
    health_fall        INTEGER CHECK (health_fall BETWEEN 1 AND 2147483647),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_7 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    CONSTRAINT ipv4_is_an_ipv4_address CHECK (ipv4 <> '' AND ipv4 NOT REGEXP '[^0-9.]'),
    CONSTRAINT ipv6_is_an_address_in_lower_case CHECK (ipv6 <> '' AND ipv6 NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT protocol_is_tcp_or_udp CHECK (protocol IN ('tcp', 'udp')),
    CONSTRAINT health_from_is_an_address_in_lower_case CHECK (health_from <> '' AND health_from NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT it_has_an_ipv4_or_an_ipv6_address CHECK (ipv4 IS NOT NULL OR ipv6 IS NOT NULL),
    UNIQUE load_balancers_in_network (network_id, id),
    UNIQUE load_balancers_key (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS backends (
    id          BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id  BIGINT NOT NULL DEFAULT 0,
    balancer_id BIGINT NOT NULL,
    port_id     BIGINT NOT NULL,
    weight      BIGINT NOT NULL DEFAULT 1 CHECK (weight BETWEEN 1 AND 4294967295),
    drain       BOOLEAN NOT NULL DEFAULT 0 CHECK (drain IN (0, 1)),
    healthy     BOOLEAN NOT NULL DEFAULT 1 CHECK (healthy IN (0, 1)),
    UNIQUE backends_key (network_id, balancer_id, port_id),
    FOREIGN KEY (network_id, balancer_id) REFERENCES load_balancers (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    INDEX backends_by_port (network_id, port_id)
);

CREATE TABLE IF NOT EXISTS source_nats (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    ipv4       VARCHAR(15),
    ipv6       VARCHAR(45),
    to_peers   MEDIUMTEXT,
    first_port INTEGER NOT NULL DEFAULT 1024 CHECK (first_port BETWEEN 1 AND 65535),
    last_port  INTEGER NOT NULL DEFAULT 65535 CHECK (last_port BETWEEN 1 AND 65535),
    block_size INTEGER NOT NULL DEFAULT 256 CHECK (block_size BETWEEN 1 AND 65535),
    max_blocks INTEGER CHECK (max_blocks BETWEEN 1 AND 2147483647),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_8 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    CONSTRAINT ipv4_is_an_ipv4_address_2 CHECK (ipv4 <> '' AND ipv4 NOT REGEXP '[^0-9.]'),
    CONSTRAINT ipv6_is_an_address_in_lower_case_2 CHECK (ipv6 <> '' AND ipv6 NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names_2 CHECK (to_peers <> '' AND to_peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    CONSTRAINT it_has_an_ipv4_or_an_ipv6_address_2 CHECK (ipv4 IS NOT NULL OR ipv6 IS NOT NULL),
    CONSTRAINT first_port_is_not_above_last_port CHECK (first_port <= last_port),
    UNIQUE source_nats_in_network (network_id, id),
    UNIQUE source_nats_key (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS nat_members (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    nat_id     BIGINT NOT NULL,
    UNIQUE nat_members_key (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, nat_id) REFERENCES source_nats (network_id, id),
    INDEX nat_members_by_nat (network_id, nat_id)
);

CREATE TABLE IF NOT EXISTS nat_blocks (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    nat_id     BIGINT NOT NULL,
    port_id    BIGINT NOT NULL,
    first_port INTEGER NOT NULL CHECK (first_port BETWEEN 1 AND 65535),
    last_port  INTEGER NOT NULL CHECK (last_port BETWEEN 1 AND 65535),
    UNIQUE nat_blocks_key (network_id, nat_id, first_port),
    FOREIGN KEY (network_id, nat_id) REFERENCES source_nats (network_id, id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    INDEX nat_blocks_by_port (network_id, port_id)
);

CREATE TABLE IF NOT EXISTS static_nats (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    inside     VARCHAR(45),
    outside    VARCHAR(45) NOT NULL,
    CONSTRAINT inside_is_an_address_in_lower_case CHECK (inside <> '' AND inside NOT REGEXP '[^0-9a-f.:]'),
    CONSTRAINT outside_is_an_address_in_lower_case CHECK (outside <> '' AND outside NOT REGEXP '[^0-9a-f.:]'),
    UNIQUE static_nats_key (network_id, port_id, outside),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

CREATE TABLE IF NOT EXISTS qos_groups (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    in_cap     BIGINT CHECK (in_cap >= 1),
    out_cap    BIGINT CHECK (out_cap >= 1),
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_9 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE qos_groups_in_network (network_id, id),
    UNIQUE qos_groups_key (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS port_qos (
    id          BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id  BIGINT NOT NULL DEFAULT 0,
    port_id     BIGINT NOT NULL,
    group_id    BIGINT,
    weight      BIGINT CHECK (weight BETWEEN 1 AND 4294967295),
    in_cap      BIGINT CHECK (in_cap >= 1),
    in_reserve  BIGINT CHECK (in_reserve >= 1),
    out_cap     BIGINT CHECK (out_cap >= 1),
    out_reserve BIGINT CHECK (out_reserve >= 1),
    dscp        INTEGER CHECK (dscp BETWEEN 0 AND 63),
    mss         INTEGER CHECK (mss BETWEEN 1 AND 65535),
    UNIQUE port_qos_key (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES qos_groups (network_id, id),
    INDEX port_qos_by_group (network_id, group_id)
);

CREATE TABLE IF NOT EXISTS billing_classes (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (position >= 0),
    name       VARCHAR(255) NOT NULL,
    peers      MEDIUMTEXT,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_10 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    CONSTRAINT peers_is_null_or_lists_addresses_prefixes_or_names CHECK (peers <> '' AND peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    UNIQUE billing_classes_key (network_id, port_id, name),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

CREATE TABLE IF NOT EXISTS mirrors (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    to_port_id BIGINT NOT NULL,
    direction  VARCHAR(16) NOT NULL DEFAULT 'both',
    CONSTRAINT direction_is_in_out_or_both CHECK (direction IN ('in', 'out', 'both')),
    UNIQUE mirrors_key (network_id, port_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, to_port_id) REFERENCES ports (network_id, id),
    INDEX mirrors_by_to_port (network_id, to_port_id)
);

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW balancer_backends AS
SELECT t.name AS tenant, w.name AS network, l.name AS balancer, l.ipv4 AS ipv4, l.ipv6 AS ipv6, l.protocol AS protocol,
       l.port AS port, e.name AS endpoint, p.number AS number, b.weight AS weight, b.drain AS drain,
       b.healthy OR NOT l.health AS healthy, b.id AS backend_id, l.id AS balancer_id, b.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN load_balancers l ON l.network_id = w.id
JOIN backends b ON b.network_id = w.id AND b.balancer_id = l.id
JOIN ports p ON p.id = b.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW nat_ports AS
SELECT t.name AS tenant, w.name AS network, s.name AS source_nat, s.ipv4 AS ipv4, s.ipv6 AS ipv6, b.first_port AS first_port,
       b.last_port AS last_port, e.name AS endpoint, p.number AS number, b.id AS block_id, b.port_id AS port_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN source_nats s ON s.network_id = w.id
JOIN nat_blocks b ON b.network_id = w.id AND b.nat_id = s.id
JOIN ports p ON p.id = b.port_id
JOIN nodes e ON e.id = p.node_id;

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW qos_listing AS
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
CREATE TRIGGER IF NOT EXISTS load_balancers_insert AFTER INSERT ON load_balancers FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'load_balancers', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS load_balancers_update BEFORE UPDATE ON load_balancers FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'load_balancers', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS load_balancers_delete BEFORE DELETE ON load_balancers FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'load_balancers', OLD.id);
    DELETE backends FROM backends FORCE INDEX (backends_key) WHERE network_id = OLD.network_id AND balancer_id = OLD.id;
END;
-- +goose StatementEnd

-- backends
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS backends_fill BEFORE INSERT ON backends FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM load_balancers WHERE id = NEW.balancer_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS backends_insert AFTER INSERT ON backends FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'backends', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS backends_update BEFORE UPDATE ON backends FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'backends', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS backends_delete BEFORE DELETE ON backends FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'backends', OLD.id);
END;
-- +goose StatementEnd

-- source_nats
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS source_nats_insert AFTER INSERT ON source_nats FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'source_nats', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS source_nats_update BEFORE UPDATE ON source_nats FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'source_nats', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS source_nats_delete BEFORE DELETE ON source_nats FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF EXISTS (SELECT 1 FROM nat_members WHERE network_id = OLD.network_id AND nat_id = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'ports still use the source NAT: delete its rows of nat_members first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'source_nats', OLD.id);
    DELETE nat_blocks FROM nat_blocks FORCE INDEX (nat_blocks_key) WHERE network_id = OLD.network_id AND nat_id = OLD.id;
END;
-- +goose StatementEnd

-- nat_members
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS nat_members_fill BEFORE INSERT ON nat_members FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS nat_members_insert AFTER INSERT ON nat_members FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'nat_members', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS nat_members_update BEFORE UPDATE ON nat_members FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'nat_members', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS nat_members_delete BEFORE DELETE ON nat_members FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'nat_members', OLD.id);
END;
-- +goose StatementEnd

-- nat_blocks
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS nat_blocks_insert BEFORE INSERT ON nat_blocks FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'blocks are kept by the controller: insert into nat_members instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS nat_blocks_update BEFORE UPDATE ON nat_blocks FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'blocks are kept by the controller: insert into nat_members instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS nat_blocks_delete BEFORE DELETE ON nat_blocks FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'nat_blocks', OLD.id);
END;
-- +goose StatementEnd

-- static_nats
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS static_nats_fill BEFORE INSERT ON static_nats FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS static_nats_insert AFTER INSERT ON static_nats FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'static_nats', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS static_nats_update BEFORE UPDATE ON static_nats FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'static_nats', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS static_nats_delete BEFORE DELETE ON static_nats FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'static_nats', OLD.id);
END;
-- +goose StatementEnd

-- qos_groups
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS qos_groups_insert AFTER INSERT ON qos_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'qos_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS qos_groups_update BEFORE UPDATE ON qos_groups FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'qos_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS qos_groups_delete BEFORE DELETE ON qos_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF EXISTS (SELECT 1 FROM port_qos WHERE network_id = OLD.network_id AND group_id = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'ports are still in the QoS group: clear their port_qos.group_id first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'qos_groups', OLD.id);
END;
-- +goose StatementEnd

-- port_qos
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS port_qos_fill BEFORE INSERT ON port_qos FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS port_qos_insert AFTER INSERT ON port_qos FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'port_qos', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS port_qos_update BEFORE UPDATE ON port_qos FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'port_qos', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS port_qos_delete BEFORE DELETE ON port_qos FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'port_qos', OLD.id);
END;
-- +goose StatementEnd

-- billing_classes
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS billing_classes_fill BEFORE INSERT ON billing_classes FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS billing_classes_insert AFTER INSERT ON billing_classes FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'billing_classes', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS billing_classes_update BEFORE UPDATE ON billing_classes FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'billing_classes', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS billing_classes_delete BEFORE DELETE ON billing_classes FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'billing_classes', OLD.id);
END;
-- +goose StatementEnd

-- mirrors
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS mirrors_fill BEFORE INSERT ON mirrors FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS mirrors_insert AFTER INSERT ON mirrors FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mirrors', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mirrors_update BEFORE UPDATE ON mirrors FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'mirrors', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS mirrors_delete BEFORE DELETE ON mirrors FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'mirrors', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS networks_delete_services BEFORE DELETE ON networks FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE nat_members FROM nat_members FORCE INDEX (nat_members_key) WHERE network_id = OLD.id;
    DELETE port_qos FROM port_qos FORCE INDEX (port_qos_key) WHERE network_id = OLD.id;
    DELETE load_balancers FROM load_balancers FORCE INDEX (load_balancers_key) WHERE network_id = OLD.id;
    DELETE source_nats FROM source_nats FORCE INDEX (source_nats_key) WHERE network_id = OLD.id;
    DELETE qos_groups FROM qos_groups FORCE INDEX (qos_groups_key) WHERE network_id = OLD.id;
END;
CREATE TRIGGER IF NOT EXISTS ports_delete_services BEFORE DELETE ON ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE backends FROM backends FORCE INDEX (backends_by_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE nat_members FROM nat_members FORCE INDEX (nat_members_key) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE nat_blocks FROM nat_blocks FORCE INDEX (nat_blocks_by_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE static_nats FROM static_nats FORCE INDEX (static_nats_key) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE port_qos FROM port_qos FORCE INDEX (port_qos_key) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE billing_classes FROM billing_classes FORCE INDEX (billing_classes_key) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE mirrors FROM mirrors FORCE INDEX (mirrors_key) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE mirrors FROM mirrors FORCE INDEX (mirrors_by_to_port) WHERE network_id = OLD.network_id AND to_port_id = OLD.id;
END;
-- +goose StatementEnd
