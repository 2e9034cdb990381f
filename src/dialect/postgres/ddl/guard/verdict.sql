IF refused IS NOT NULL THEN
    RAISE insufficient_privilege USING MESSAGE = 'only root may use this statement, since it reaches ' || refused;
END IF;
PERFORM set_config('search_path', own_path, true);
