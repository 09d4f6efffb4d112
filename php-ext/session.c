/* The session handler "ketama": php-memcached's own, with its client attached to a server file. */

#include "session.h"

#include "attach.h"

#if __has_include(<ext/session/php_session.h>)

#include <dlfcn.h>
#include <ext/session/php_session.h>

static const ps_module *stock;
static ps_module handler;

static void set_ini(const char *name, const char *value)
{
    zend_string *setting = zend_string_init(name, strlen(name), false);
    zend_alter_ini_entry_chars(setting, value, strlen(value), ZEND_INI_SYSTEM, ZEND_INI_STAGE_RUNTIME);
    zend_string_release(setting);
}

#define CONSISTENT_HASH "memcached.sess_consistent_hash"

/* Planning keeps a ring's hash, so this tells where even a planned ring came from. */
static bool hashes_like(const ketama_ring *ring, const char *dialect)
{
    static const char *const any_server[] = {"a:1"};
    ketama_ring *other = ketama_ring_new(any_server, NULL, 1, dialect);
    bool is_alike = ketama_ring_position(ring, ZEND_STRL("session")) == ketama_ring_position(other, ZEND_STRL("session"));
    ketama_ring_free(other);
    return is_alike;
}

/* The likely mistake is the application's file, which has the same servers and loses most sessions. */
static void doubt_the_ring(const ketama_ring *ring, const char *path, bool is_consistent)
{
    zend_ulong checked = zend_hash_func(path, strlen(path));
    if (KETAMA_G(checked_sessions) == checked)
        return;
    KETAMA_G(checked_sessions) = checked;
    const char *quiet = getenv("KETAMA_QUIET"), *type = zend_ini_string(ZEND_STRL(CONSISTENT_HASH "_type"), 0);
    bool is_weighted = type && strcasecmp(type, "ketama_weighted") == 0;
    if (hashes_like(ring, "libmemcached") == (is_consistent && is_weighted) &&
        hashes_like(ring, "libmemcached-consistent") == (is_consistent && !is_weighted))
        return;
    if (quiet && strcmp(quiet, "1") == 0)
        return;
    zend_string *line = zend_strpprintf(0,
        "ketama: %s does not hash keys as the memcached session handler does with this php.ini, so sessions "
        "that it stored will not be found. Is this the application's file? Sessions need their own, from "
        "`ketama import --from php-session`.", path);
    php_log_err(ZSTR_VAL(line));
    zend_string_release(line);
}

static zend_result fail_to_open(const char *reason)
{
    php_error_docref(NULL, E_WARNING, "The ketama session handler cannot start: %s", reason);
    return FAILURE;
}

PS_OPEN_FUNC(ketama)
{
    if (!stock)
        return fail_to_open(*php_ketama_memcached_obstacle ? php_ketama_memcached_obstacle : "php-memcached was built without sessions");
    /* The stock handler wants a server, and keeps a persistent client under its name. It is replaced
     * before anything connects. */
    char placeholder[48];
    snprintf(placeholder, sizeof placeholder, "/nonexistent/ketama-" ZEND_XLONG_FMT, zend_hash_func(save_path, strlen(save_path)));
    /* Or it would put its own ring back on a persistent client. */
    const char *setting = zend_ini_string(ZEND_STRL(CONSISTENT_HASH), 0);
    zend_string *before = zend_string_init(setting ? setting : "", setting ? strlen(setting) : 0, false);
    bool is_consistent = zend_ini_parse_bool(before);
    set_ini(CONSISTENT_HASH, "0");
    zend_result opened = stock->s_open(mod_data, placeholder, session_name);
    set_ini(CONSISTENT_HASH, ZSTR_VAL(before));
    zend_string_release(before);
    if (opened == FAILURE)
        return FAILURE;

    const char *reason = php_ketama_check_session_data(*mod_data), *problem = NULL;
    const ketama_ring *ring = reason ? NULL : php_ketama_attach(*mod_data, save_path, &reason);
    const char *fingerprint = ring ? ketama_memcached_status(*mod_data, &problem) : NULL;
    strlcpy(KETAMA_G(session_fingerprint), fingerprint ? fingerprint : "", sizeof KETAMA_G(session_fingerprint));
    strlcpy(KETAMA_G(session_problem), !ring ? reason : problem ? problem : "", sizeof KETAMA_G(session_problem));
    if (!ring) {
        stock->s_close(mod_data);
        return fail_to_open(reason);
    }
    doubt_the_ring(ring, save_path, is_consistent);
    return SUCCESS;
}

PS_CLOSE_FUNC(ketama)
{
    return *mod_data ? stock->s_close(mod_data) : SUCCESS;
}

/* A class that extends SessionHandler may go on after a failed open. */
static zend_result fail_to_read(PS_READ_ARGS)
{
    (void)mod_data, (void)key, (void)val, (void)maxlifetime;
    return FAILURE;
}

static zend_result fail_to_write(PS_WRITE_ARGS)
{
    (void)mod_data, (void)key, (void)val, (void)maxlifetime;
    return FAILURE;
}

static zend_result fail_with_key(PS_DESTROY_ARGS)
{
    (void)mod_data, (void)key;
    return FAILURE;
}

static zend_long fail_to_collect(PS_GC_ARGS)
{
    (void)mod_data, (void)maxlifetime, (void)nrdels;
    return -1;
}

/* The session extension may be a module that is not loaded, so nothing links to it. */
#define FIND(function) ((__typeof__(&function))dlsym(RTLD_DEFAULT, #function))

void php_ketama_register_session_handler(void)
{
    if (!FIND(php_session_register_module) || !FIND(_php_find_ps_module))
        return;
    stock = *php_ketama_memcached_obstacle ? NULL : FIND(_php_find_ps_module)("memcached");
    handler = stock ? *stock : (ps_module){
        .s_read = fail_to_read, .s_write = fail_to_write, .s_destroy = fail_with_key, .s_gc = fail_to_collect,
        .s_create_sid = FIND(php_session_create_id), .s_validate_sid = fail_with_key, .s_update_timestamp = fail_to_write,
    };
    handler.s_name = "ketama";
    handler.s_open = ps_open_ketama;
    handler.s_close = ps_close_ketama;
    FIND(php_session_register_module)(&handler);
}

#else

void php_ketama_register_session_handler(void)
{
}

#endif
