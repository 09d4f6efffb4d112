/* The session handler "ketama": php-memcached's own, with its client attached to a server file. */

#include "session.h"

#include "attach.h"

#if __has_include(<ext/session/php_session.h>)

#include <dlfcn.h>
#include <ext/session/php_session.h>
#include <ext/standard/php_string.h>

static const ps_module *stock;
static ps_module handler;

static void set_ini(const char *name, const char *value)
{
    zend_string *setting = zend_string_init(name, strlen(name), false);
    zend_alter_ini_entry_chars(setting, value, strlen(value), ZEND_INI_SYSTEM, ZEND_INI_STAGE_RUNTIME);
    zend_string_release(setting);
}

#define CONSISTENT_HASH "memcached.sess_consistent_hash"

/* How the stock handler would place keys with this php.ini. */
static const char *stock_dialect(void)
{
    const char *setting = zend_ini_string(ZEND_STRL(CONSISTENT_HASH), 0);
    const char *type = zend_ini_string(ZEND_STRL(CONSISTENT_HASH "_type"), 0);
    zend_string *text = zend_string_init(setting ? setting : "", setting ? strlen(setting) : 0, false);
    bool is_consistent = zend_ini_parse_bool(text);
    zend_string_release(text);
    if (!is_consistent)
        return "libmemcached-modula";
    return type && strcasecmp(type, "ketama_weighted") == 0 ? "libmemcached" : "libmemcached-consistent";
}

/* PHP's own function for this has another signature in each few versions. */
static zend_string *shell_word(const char *text)
{
    zend_string *escaped = php_str_to_str(text, strlen(text), ZEND_STRL("'"), ZEND_STRL("'\\''"));
    zend_string *word = zend_strpprintf(0, "'%s'", ZSTR_VAL(escaped));
    zend_string_release(escaped);
    return word;
}

/* The likely mistake is the application's file, which has the same servers and loses most sessions. */
static const char *object_unless_for_sessions(const ketama_ring *ring, const char *path)
{
    if (ketama_ring_fits_sessions(ring, stock_dialect()))
        return NULL;
    const char *setting = zend_ini_string(ZEND_STRL("memcached.sess_prefix"), 0);
    zend_string *prefix = shell_word(setting ? setting : "");
    zend_string *file = shell_word(path);
    snprintf(KETAMA_G(session_objection), sizeof KETAMA_G(session_objection),
        "the server file is not marked as one for sessions, and does not place keys as the memcached handler does "
        "with this php.ini. If it is the application's file, import one for sessions with `ketama import --from "
        "php-session`. If the sessions do follow it, mark it, which moves no key: ketama import %s --sessions=%s -o %s",
        ZSTR_VAL(file), ZSTR_VAL(prefix), ZSTR_VAL(file));
    zend_string_release(prefix);
    zend_string_release(file);
    return KETAMA_G(session_objection);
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
    set_ini(CONSISTENT_HASH, "0");
    zend_result opened = stock->s_open(mod_data, placeholder, session_name);
    set_ini(CONSISTENT_HASH, ZSTR_VAL(before));
    zend_string_release(before);
    if (opened == FAILURE)
        return FAILURE;

    const char *reason = php_ketama_check_session_data(*mod_data), *problem = NULL;
    const ketama_ring *ring = reason ? NULL : php_ketama_attach(*mod_data, save_path, object_unless_for_sessions, &reason);
    const char *fingerprint = ring ? ketama_memcached_status(*mod_data, &problem) : NULL;
    strlcpy(KETAMA_G(session_fingerprint), fingerprint ? fingerprint : "", sizeof KETAMA_G(session_fingerprint));
    strlcpy(KETAMA_G(session_problem), !ring ? reason : problem ? problem : "", sizeof KETAMA_G(session_problem));
    if (!ring) {
        stock->s_close(mod_data);
        return fail_to_open(reason);
    }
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
