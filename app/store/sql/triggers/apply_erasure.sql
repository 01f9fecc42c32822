-- Triggers fire in the order of their names, so the participant is marked as erased by now.
CREATE TRIGGER apply_erasure AFTER INSERT ON staff_actions
FOR EACH ROW WHEN (NEW.after @> '{"erased": true}') EXECUTE FUNCTION apply_erasure();
