-- +goose NO TRANSACTION
-- +goose Up

-- The triggers of ../sqlite, less those that stand in for foreign keys. The revision
-- is @weft_revision, which only a publishing transaction sets. A copy or a restore
-- sets it to 0, and the triggers of the largest tables then save their time.
--
-- INSERT ... SELECT would lock the rows that it reads, and a cursor does not. Without
-- FORCE INDEX, a DELETE would scan a small table, and wait for every locked row in it.

-- tenants
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS tenants_insert AFTER INSERT ON tenants FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'tenants', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS tenants_update BEFORE UPDATE ON tenants FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'tenants', NEW.id);
    BEGIN
        DECLARE network BIGINT;
        DECLARE candidates CURSOR FOR SELECT id FROM networks WHERE tenant_id = NEW.id;
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET network = NULL;
        OPEN candidates;
        FETCH candidates INTO network;
        WHILE network IS NOT NULL DO
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, network, 'tenants', NEW.id);
            FETCH candidates INTO network;
        END WHILE;
        CLOSE candidates;
    END;
END;
CREATE TRIGGER IF NOT EXISTS tenants_delete BEFORE DELETE ON tenants FOR EACH ROW BEGIN
    IF EXISTS (SELECT 1 FROM networks WHERE tenant_id = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'the tenant still has networks: delete them first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'tenants', OLD.id);
    DELETE plugins FROM plugins FORCE INDEX (plugin_name) WHERE tenant_id = OLD.id;
END;
-- +goose StatementEnd

-- plugins: a change is logged once more for each network that names the plugin.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS plugins_insert AFTER INSERT ON plugins FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'plugins', NEW.id);
    BEGIN
        DECLARE network BIGINT;
        DECLARE candidates CURSOR FOR SELECT id FROM networks WHERE tenant_id = NEW.tenant_id AND app = CONCAT('wasm:', NEW.name);
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET network = NULL;
        OPEN candidates;
        FETCH candidates INTO network;
        WHILE network IS NOT NULL DO
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, network, 'plugins', NEW.id);
            FETCH candidates INTO network;
        END WHILE;
        CLOSE candidates;
    END;
END;
CREATE TRIGGER IF NOT EXISTS plugins_update AFTER UPDATE ON plugins FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'plugins', NEW.id);
    BEGIN
        DECLARE network BIGINT;
        DECLARE candidates CURSOR FOR SELECT id FROM networks
            WHERE tenant_id = NEW.tenant_id AND app = CONCAT('wasm:', NEW.name) OR tenant_id = OLD.tenant_id AND app = CONCAT('wasm:', OLD.name);
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET network = NULL;
        OPEN candidates;
        FETCH candidates INTO network;
        WHILE network IS NOT NULL DO
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, network, 'plugins', NEW.id);
            FETCH candidates INTO network;
        END WHILE;
        CLOSE candidates;
    END;
END;
CREATE TRIGGER IF NOT EXISTS plugins_delete BEFORE DELETE ON plugins FOR EACH ROW BEGIN
    IF EXISTS (SELECT 1 FROM networks WHERE tenant_id = OLD.tenant_id AND app = CONCAT('wasm:', OLD.name)) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a network runs the plugin: give it another app first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'plugins', OLD.id);
END;
-- +goose StatementEnd

-- networks
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS networks_insert AFTER INSERT ON networks FOR EACH ROW BEGIN
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a network needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.id, 'networks', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS networks_update BEFORE UPDATE ON networks FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.id, 'networks', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS networks_delete BEFORE DELETE ON networks FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.id, 'networks', OLD.id);
    DELETE nodes FROM nodes FORCE INDEX (node_in_network) WHERE network_id = OLD.id;
END;
-- +goose StatementEnd

-- nodes: a deleted one takes along the switches' ports that it was linked to.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS nodes_insert AFTER INSERT ON nodes FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'nodes', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS nodes_update BEFORE UPDATE ON nodes FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'nodes', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS nodes_delete BEFORE DELETE ON nodes FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'nodes', OLD.id);
    BEGIN
        DECLARE peer BIGINT;
        DECLARE candidates CURSOR FOR SELECT q.id FROM ports p
            STRAIGHT_JOIN links l ON l.network_id = p.network_id AND l.a_port_id = p.id
            STRAIGHT_JOIN ports q ON q.id = l.b_port_id STRAIGHT_JOIN nodes n ON n.id = q.node_id
            WHERE p.network_id = OLD.network_id AND p.node_id = OLD.id AND n.kind = 'switch'
            UNION ALL SELECT q.id FROM ports p
            STRAIGHT_JOIN links l ON l.network_id = p.network_id AND l.b_port_id = p.id
            STRAIGHT_JOIN ports q ON q.id = l.a_port_id STRAIGHT_JOIN nodes n ON n.id = q.node_id
            WHERE p.network_id = OLD.network_id AND p.node_id = OLD.id AND n.kind = 'switch';
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET peer = NULL;
        OPEN candidates;
        FETCH candidates INTO peer;
        WHILE peer IS NOT NULL DO
            DELETE FROM ports WHERE id = peer;
            FETCH candidates INTO peer;
        END WHILE;
        CLOSE candidates;
    END;
    DELETE ports FROM ports FORCE INDEX (port_number) WHERE network_id = OLD.network_id AND node_id = OLD.id;
    DELETE subnets FROM subnets FORCE INDEX (subnets_by_node) WHERE network_id = OLD.network_id AND node_id = OLD.id;
    DELETE FROM node_map WHERE node_id = OLD.id;
END;
-- +goose StatementEnd

-- ports: one that moves loses its mappings at once, so that none is ever stale.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS ports_fill BEFORE INSERT ON ports FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM nodes WHERE id = NEW.node_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS ports_insert AFTER INSERT ON ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'ports', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS ports_update BEFORE UPDATE ON ports FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'ports', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS ports_delete BEFORE DELETE ON ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'ports', OLD.id);
    DELETE FROM links WHERE network_id = OLD.network_id AND a_port_id = OLD.id;
    DELETE FROM links WHERE network_id = OLD.network_id AND b_port_id = OLD.id;
    DELETE addresses FROM addresses FORCE INDEX (addresses_by_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE FROM port_map WHERE port_id = OLD.id;
END;
CREATE TRIGGER IF NOT EXISTS ports_move AFTER UPDATE ON ports FOR EACH ROW BEGIN
    IF NOT (OLD.host_id <=> NEW.host_id AND OLD.interface <=> NEW.interface) THEN
        DELETE FROM port_map WHERE port_id = OLD.id;
    END IF;
    IF NOT (OLD.host_id <=> NEW.host_id) THEN
        DELETE FROM node_map WHERE node_id = OLD.node_id;
    END IF;
END;
-- +goose StatementEnd

-- links
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS links_fill BEFORE INSERT ON links FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.a_port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS links_insert AFTER INSERT ON links FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'links', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS links_update BEFORE UPDATE ON links FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'links', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS links_delete BEFORE DELETE ON links FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'links', OLD.id);
    DELETE path_map FROM path_map FORCE INDEX (PRIMARY) WHERE link_id = OLD.id;
END;
-- +goose StatementEnd

-- subnets
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS subnets_fill BEFORE INSERT ON subnets FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM nodes WHERE id = NEW.node_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS subnets_insert AFTER INSERT ON subnets FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'subnets', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS subnets_update BEFORE UPDATE ON subnets FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'subnets', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS subnets_delete BEFORE DELETE ON subnets FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'subnets', OLD.id);
END;
-- +goose StatementEnd

-- addresses: one that someone has changed is one that someone chose.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS addresses_fill BEFORE INSERT ON addresses FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS addresses_insert AFTER INSERT ON addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'addresses', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS addresses_update BEFORE UPDATE ON addresses FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'addresses', NEW.id);
    IF NEW.ip <> OLD.ip OR NEW.port_id <> OLD.port_id THEN
        SET NEW.allocated = 0;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS addresses_delete BEFORE DELETE ON addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'addresses', OLD.id);
END;
-- +goose StatementEnd

-- phys_nodes: a change is logged once more for each network on the host.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS phys_nodes_insert AFTER INSERT ON phys_nodes FOR EACH ROW BEGIN
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_nodes', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS phys_nodes_update BEFORE UPDATE ON phys_nodes FOR EACH ROW body: BEGIN
    IF NEW.id <> OLD.id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id: delete it and insert another';
    END IF;
    IF NEW.name <> OLD.name AND NEW.key_fingerprint = OLD.key_fingerprint THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'an enrolled host has its name in its certificate: set key_fingerprint to NULL too';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_nodes', NEW.id);
    IF @weft_revision IS NOT NULL AND NEW.name = OLD.name AND NEW.key_fingerprint <=> OLD.key_fingerprint AND NEW.tunnel_ip <=> OLD.tunnel_ip THEN
        LEAVE body;
    END IF;
    BEGIN
        DECLARE network BIGINT;
        DECLARE candidates CURSOR FOR SELECT network_id FROM ports WHERE host_id = NEW.id
            UNION SELECT network_id FROM holders WHERE host_id = NEW.id
            UNION SELECT network_id FROM frozen_ports WHERE host_id = NEW.id;
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET network = NULL;
        OPEN candidates;
        FETCH candidates INTO network;
        WHILE network IS NOT NULL DO
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, network, 'phys_nodes', NEW.id);
            FETCH candidates INTO network;
        END WHILE;
        CLOSE candidates;
    END;
END;
CREATE TRIGGER IF NOT EXISTS phys_nodes_delete BEFORE DELETE ON phys_nodes FOR EACH ROW BEGIN
    IF EXISTS (SELECT 1 FROM ports WHERE host_id = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'endpoints still name the host: move them first';
    END IF;
    IF EXISTS (SELECT 1 FROM nodes WHERE pinned_to = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'switches are still pinned to the node: change their pinned_to first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_nodes', OLD.id);
    BEGIN
        DECLARE network BIGINT;
        DECLARE candidates CURSOR FOR SELECT network_id FROM ports WHERE host_id = OLD.id
            UNION SELECT network_id FROM holders WHERE host_id = OLD.id
            UNION SELECT network_id FROM frozen_ports WHERE host_id = OLD.id;
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET network = NULL;
        OPEN candidates;
        FETCH candidates INTO network;
        WHILE network IS NOT NULL DO
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, network, 'phys_nodes', OLD.id);
            FETCH candidates INTO network;
        END WHILE;
        CLOSE candidates;
    END;
    DELETE node_map FROM node_map FORCE INDEX (node_map_by_phys_node) WHERE phys_node_id = OLD.id;
    DELETE path_map FROM path_map FORCE INDEX (path_map_by_from_node) WHERE from_node_id = OLD.id;
    DELETE path_map FROM path_map FORCE INDEX (path_map_by_to_node) WHERE to_node_id = OLD.id;
    DELETE phys_links FROM phys_links FORCE INDEX (phys_links_by_a_node) WHERE a_node_id = OLD.id;
    DELETE phys_links FROM phys_links FORCE INDEX (phys_links_by_b_node) WHERE b_node_id = OLD.id;
    BEGIN
        DECLARE phys_port BIGINT;
        DECLARE candidates CURSOR FOR SELECT id FROM phys_ports WHERE phys_node_id = OLD.id;
        DECLARE CONTINUE HANDLER FOR NOT FOUND SET phys_port = NULL;
        OPEN candidates;
        FETCH candidates INTO phys_port;
        WHILE phys_port IS NOT NULL DO
            DELETE FROM port_map WHERE phys_port_id = phys_port;
            FETCH candidates INTO phys_port;
        END WHILE;
        CLOSE candidates;
    END;
    DELETE phys_ports FROM phys_ports FORCE INDEX (phys_port_name) WHERE phys_node_id = OLD.id;
END;
-- +goose StatementEnd

-- phys_ports: as in the mapping tables below, what publishing writes is not logged.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS phys_ports_insert AFTER INSERT ON phys_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_ports', NEW.id);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS phys_ports_update BEFORE UPDATE ON phys_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        IF NEW.id <> OLD.id THEN
            SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id: delete it and insert another';
        END IF;
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_ports', NEW.id);
        INSERT INTO changes (network_id, table_name, row_id)
        SELECT p.network_id, 'phys_ports', NEW.id FROM port_map m JOIN ports p ON p.id = m.port_id WHERE m.phys_port_id = NEW.id;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS phys_ports_delete BEFORE DELETE ON phys_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        IF EXISTS (SELECT 1 FROM port_map WHERE phys_port_id = OLD.id)
        OR EXISTS (SELECT 1 FROM phys_links WHERE a_port_id = OLD.id OR b_port_id = OLD.id) THEN
            SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'the port is in use: delete the link or move the endpoint first';
        END IF;
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_ports', OLD.id);
    END IF;
END;
-- +goose StatementEnd

-- phys_links
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS phys_links_insert AFTER INSERT ON phys_links FOR EACH ROW BEGIN
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    IF @weft_revision IS NULL AND (EXISTS (SELECT 1 FROM port_map WHERE phys_port_id IN (NEW.a_port_id, NEW.b_port_id))
    OR EXISTS (SELECT 1 FROM phys_links WHERE id <> NEW.id AND (a_port_id = NEW.b_port_id OR b_port_id = NEW.a_port_id))) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a port has one link or one endpoint: choose another port, or free this one first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_links', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS phys_links_update BEFORE UPDATE ON phys_links FOR EACH ROW BEGIN
    IF @weft_revision IS NULL AND (EXISTS (SELECT 1 FROM port_map WHERE phys_port_id IN (NEW.a_port_id, NEW.b_port_id))
    OR EXISTS (SELECT 1 FROM phys_links WHERE id <> NEW.id AND (a_port_id = NEW.b_port_id OR b_port_id = NEW.a_port_id))) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a port has one link or one endpoint: choose another port, or free this one first';
    END IF;
    IF NEW.id <> OLD.id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_links', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS phys_links_delete BEFORE DELETE ON phys_links FOR EACH ROW BEGIN
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NULL, 'phys_links', OLD.id);
    DELETE path_map FROM path_map FORCE INDEX (path_map_by_phys_link) WHERE phys_link_id = OLD.id;
END;
-- +goose StatementEnd

-- node_map
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS node_map_insert AFTER INSERT ON node_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'node_map', id FROM nodes WHERE id = NEW.node_id;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS node_map_update AFTER UPDATE ON node_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'node_map', id FROM nodes WHERE id IN (OLD.node_id, NEW.node_id);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS node_map_delete BEFORE DELETE ON node_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'node_map', id FROM nodes WHERE id = OLD.node_id;
    END IF;
END;
-- +goose StatementEnd

-- port_map: a host's interface has a row only while it is mapped or linked. A switch's edge port keeps its row.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS port_map_insert AFTER INSERT ON port_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'port_map', id FROM ports WHERE id = NEW.port_id;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS port_map_update AFTER UPDATE ON port_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'port_map', id FROM ports WHERE id IN (OLD.port_id, NEW.port_id);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS port_map_delete BEFORE DELETE ON port_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'port_map', id FROM ports WHERE id = OLD.port_id;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS port_map_unmap AFTER DELETE ON port_map FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE FROM phys_ports WHERE id = OLD.phys_port_id AND edge = 0
    AND NOT EXISTS (SELECT 1 FROM phys_links WHERE a_port_id = OLD.phys_port_id OR b_port_id = OLD.phys_port_id);
END;
-- +goose StatementEnd

-- path_map
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS path_map_insert AFTER INSERT ON path_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'path_map', id FROM links WHERE id = NEW.link_id;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS path_map_update AFTER UPDATE ON path_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'path_map', id FROM links WHERE id IN (OLD.link_id, NEW.link_id);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS path_map_delete BEFORE DELETE ON path_map FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (network_id, table_name, row_id) SELECT network_id, 'path_map', id FROM links WHERE id = OLD.link_id;
    END IF;
END;
-- +goose StatementEnd

-- versions: one that is touched by hand is made again.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS versions_insert AFTER INSERT ON versions FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'versions', NEW.network_id);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS versions_update AFTER UPDATE ON versions FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'versions', NEW.network_id);
        IF OLD.network_id <> NEW.network_id THEN
            INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'versions', OLD.network_id);
        END IF;
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS versions_delete AFTER DELETE ON versions FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'versions', OLD.network_id);
    END IF;
END;
-- +goose StatementEnd

-- labels cannot be written by hand.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS labels_insert BEFORE INSERT ON labels FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'labels are kept by the controller: change the ports and switches instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS labels_update BEFORE UPDATE ON labels FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'labels are kept by the controller: change the ports and switches instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS labels_delete BEFORE DELETE ON labels FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'labels are kept by the controller: change the ports and switches instead';
    END IF;
END;
-- +goose StatementEnd

-- holders cannot be written by hand.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS holders_insert BEFORE INSERT ON holders FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'holders are kept by the controller: to stop waiting for a host, delete the host';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS holders_update BEFORE UPDATE ON holders FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'holders are kept by the controller: to stop waiting for a host, delete the host';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS holders_delete BEFORE DELETE ON holders FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'holders are kept by the controller: to stop waiting for a host, delete the host';
    END IF;
END;
-- +goose StatementEnd

-- frozen_ports cannot be written by hand.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS frozen_ports_insert BEFORE INSERT ON frozen_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'frozen_ports is kept by the controller: mend the network instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS frozen_ports_update BEFORE UPDATE ON frozen_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'frozen_ports is kept by the controller: mend the network instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS frozen_ports_delete BEFORE DELETE ON frozen_ports FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'frozen_ports is kept by the controller: mend the network instead';
    END IF;
END;
-- +goose StatementEnd

-- Nor can what is reserved on the fabric, or waits for it.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS node_reservations_insert BEFORE INSERT ON node_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'node_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS node_reservations_update BEFORE UPDATE ON node_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'node_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS node_reservations_delete BEFORE DELETE ON node_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'node_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS link_reservations_insert BEFORE INSERT ON link_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'link_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS link_reservations_update BEFORE UPDATE ON link_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'link_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS link_reservations_delete BEFORE DELETE ON link_reservations FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'link_reservations is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS stranded_insert BEFORE INSERT ON stranded FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'stranded is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS stranded_update BEFORE UPDATE ON stranded FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'stranded is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS stranded_delete BEFORE DELETE ON stranded FOR EACH ROW BEGIN
    IF @weft_revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'stranded is kept by the controller: change the networks or the fabric instead';
    END IF;
END;
-- +goose StatementEnd

-- changes
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS changes_delete BEFORE DELETE ON changes FOR EACH ROW BEGIN
    IF OLD.revision IS NULL THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a pending change cannot be deleted: add WHERE revision IS NOT NULL';
    END IF;
END;
-- +goose StatementEnd

-- meta
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS meta_delete BEFORE DELETE ON meta FOR EACH ROW BEGIN
    SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'the row of meta is the identity of the database, and cannot be deleted';
END;
-- +goose StatementEnd
