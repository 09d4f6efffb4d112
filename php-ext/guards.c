/* The guards that keep a Memcached object attached.
 *
 * A call that would move keys is ignored. Once the object has been through attach(), that is the
 * program's mistake, and it warns. Before, it is a framework setting up a persistent client as it does
 * on every request, and it passes in silence. If the framework also replaces the servers, that is
 * put off, since attach() would only put them back, with their connections lost. */

#include "guards.h"

#include <zend_extensions.h>

/* Where each of Memcached's methods keeps its own handler, and its guard. */
static int slot;

typedef void guard_function(zif_handler original, INTERNAL_FUNCTION_PARAMETERS);

static struct guarded {
    zif_handler original;
    guard_function *guard;
} methods[256];

static php_ketama_attacher *attach_again;

/* What we keep of an attached object: its file, and the second in which that was last read. */
enum { PATH, READ_AT };

static HashTable *table(HashTable **kept)
{
    return *kept ? *kept : (*kept = zend_new_array(0));
}

static bool was_attached(const zend_object *object)
{
    return KETAMA_G(attached_objects) && zend_hash_index_exists(KETAMA_G(attached_objects), object->handle);
}

/* Each call is a list of the method's name and its arguments. */
static zval *calls_put_off(const memcached_st *client)
{
    return KETAMA_G(put_off) ? zend_hash_index_find(KETAMA_G(put_off), (zend_ulong)client) : NULL;
}

void php_ketama_follow_file(zend_object *object)
{
    zval *entry = KETAMA_G(attached_objects) ? zend_hash_index_find(KETAMA_G(attached_objects), object->handle) : NULL;
    zval *read_at = entry ? zend_hash_index_find(Z_ARRVAL_P(entry), READ_AT) : NULL;
    if (!read_at || Z_LVAL_P(read_at) == time(NULL))
        return;
    ZVAL_LONG(read_at, time(NULL));
    memcached_st *client = php_ketama_client_of(object);
    if (client && kmc_find(client))
        attach_again(client, Z_STRVAL_P(zend_hash_index_find(Z_ARRVAL_P(entry), PATH)));
}

void php_ketama_guard(zend_object *object, zend_string *path)
{
    zval entry;
    array_init(&entry);
    add_index_str(&entry, PATH, path);
    add_index_long(&entry, READ_AT, time(NULL));
    zend_hash_index_update(table(&KETAMA_G(attached_objects)), object->handle, &entry);
    if (KETAMA_G(put_off))
        zend_hash_index_del(KETAMA_G(put_off), (zend_ulong)php_ketama_client_of(object));
    if (KETAMA_G(ignored_options))
        zend_hash_index_del(KETAMA_G(ignored_options), (zend_ulong)php_ketama_client_of(object));
}

static void detach(memcached_st *client)
{
    kmc_attachment *attachment = kmc_find(client);
    if (!attachment)
        return;
    memcached_servers_reset(client);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_HASH, MEMCACHED_HASH_DEFAULT);
    memcached_callback_set(client, MEMCACHED_CALLBACK_CLONE_FUNCTION, attachment->their_clone);
    memcached_callback_set(client, MEMCACHED_CALLBACK_CLEANUP_FUNCTION, attachment->their_cleanup);
    kmc_vacate(attachment);
}

static void put_off(zval *calls, zend_execute_data *execute_data)
{
    zval call;
    array_init(&call);
    add_next_index_str(&call, zend_string_tolower(EX(func)->common.function_name));
    for (uint32_t place = 1; place <= ZEND_NUM_ARGS(); place++) {
        Z_TRY_ADDREF_P(ZEND_CALL_ARG(execute_data, place));
        add_next_index_zval(&call, ZEND_CALL_ARG(execute_data, place));
    }
    add_next_index_zval(calls, &call);
}

/* The client is being used, and no attach() has come: the program meant what it said. */
static void catch_up(zend_object *object, zend_class_entry *memcached_class, memcached_st *client)
{
    zval calls, *call, arguments[4];
    ZVAL_COPY(&calls, calls_put_off(client));
    zend_hash_index_del(KETAMA_G(put_off), (zend_ulong)client);
    detach(client);
    ZEND_HASH_FOREACH_VAL(Z_ARRVAL(calls), call) {
        uint32_t count = MIN(zend_hash_num_elements(Z_ARRVAL_P(call)) - 1, 4);
        for (uint32_t place = 0; place < count; place++)
            ZVAL_COPY_VALUE(&arguments[place], zend_hash_index_find(Z_ARRVAL_P(call), place + 1));
        zend_function *method = zend_hash_find_ptr(&memcached_class->function_table, Z_STR_P(zend_hash_index_find(Z_ARRVAL_P(call), 0)));
        if (method && !EG(exception))
            zend_call_known_instance_method(method, object, NULL, count, arguments);
    } ZEND_HASH_FOREACH_END();
    zval_ptr_dtor(&calls);
}

static bool would_move_keys(zend_long option, zval *value)
{
    switch (option) {
    case MEMCACHED_BEHAVIOR_HASH:
    case MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED:
        return true;
    case MEMCACHED_BEHAVIOR_KETAMA:
    case MEMCACHED_BEHAVIOR_DISTRIBUTION:
    case MEMCACHED_BEHAVIOR_SORT_HOSTS:
        return Z_TYPE_P(value) == IS_OBJECT || zval_get_long(value) != 0;
    default:
        return false;
    }
}

/* A warning and false are how php-memcached itself refuses an option. */
static void ignore(const char *what, INTERNAL_FUNCTION_PARAMETERS)
{
    zval *calls = calls_put_off(php_ketama_client_of(Z_OBJ_P(ZEND_THIS)));
    RETVAL_BOOL(!was_attached(Z_OBJ_P(ZEND_THIS)));
    if (calls)
        put_off(calls, execute_data);
    else if (Z_TYPE_P(return_value) == IS_FALSE)
        php_error_docref(NULL, E_WARNING, "%s is ignored: this client follows a server file through Ketama\\attach()", what);
}

/* Symfony sets its options before it replaces the servers, so they are kept in case it does. */
static void ignore_option(INTERNAL_FUNCTION_PARAMETERS)
{
    memcached_st *client = php_ketama_client_of(Z_OBJ_P(ZEND_THIS));
    if (!was_attached(Z_OBJ_P(ZEND_THIS))) {
        zval *options = zend_hash_index_lookup(table(&KETAMA_G(ignored_options)), (zend_ulong)client);
        if (Z_TYPE_P(options) != IS_ARRAY)
            array_init(options);
        put_off(options, execute_data);
    }
    ignore("An option for the hash, the distribution or sorting", INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static void guard_option(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    zval *option = ZEND_CALL_ARG(execute_data, 1);
    if (ZEND_NUM_ARGS() == 2 && Z_TYPE_P(option) <= IS_STRING && would_move_keys(zval_get_long(option), option + 1))
        ignore_option(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    else
        original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static void guard_options(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    zval *options = ZEND_CALL_ARG(execute_data, 1), *value, all;
    zend_ulong option;
    zend_string *name;
    if (ZEND_NUM_ARGS() != 1 || Z_TYPE_P(options) != IS_ARRAY) {
        original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
        return;
    }
    ZVAL_COPY_VALUE(&all, options);
    ZVAL_ARR(options, zend_array_dup(Z_ARRVAL(all)));
    ZEND_HASH_FOREACH_KEY_VAL(Z_ARRVAL(all), option, name, value) {
        if (!name && would_move_keys((zend_long)option, value))
            zend_hash_index_del(Z_ARRVAL_P(options), option);
    } ZEND_HASH_FOREACH_END();
    bool has_left_out = zend_hash_num_elements(Z_ARRVAL_P(options)) < zend_hash_num_elements(Z_ARRVAL(all));
    original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
    zval_ptr_dtor(options);
    ZVAL_COPY_VALUE(options, &all);
    if (has_left_out && Z_TYPE_P(return_value) == IS_TRUE)
        ignore_option(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static void guard_servers(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    (void)original;
    ignore("The call", INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* A client without servers has plainly stopped following, and may be set up afresh. */
static void guard_reset(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    memcached_st *client = php_ketama_client_of(Z_OBJ_P(ZEND_THIS));
    zval calls;
    if (was_attached(Z_OBJ_P(ZEND_THIS))) {
        detach(client);
        original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
        return;
    }
    zval *options = zend_hash_index_find(table(&KETAMA_G(ignored_options)), (zend_ulong)client);
    ZVAL_ARR(&calls, options ? zend_array_dup(Z_ARRVAL_P(options)) : zend_new_array(0));
    zend_hash_index_update(table(&KETAMA_G(put_off)), (zend_ulong)client, &calls);
    RETVAL_TRUE;
}

/* An object's handle may be that of one which was freed. */
static void guard_constructor(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    if (KETAMA_G(attached_objects))
        zend_hash_index_del(KETAMA_G(attached_objects), Z_OBJ_P(ZEND_THIS)->handle);
    original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

/* For what does not need the servers, or must find those of the last call. */
static void let_pass(zif_handler original, INTERNAL_FUNCTION_PARAMETERS)
{
    original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static ZEND_NAMED_FUNCTION(call_guarded)
{
    const struct guarded *method = EX(func)->internal_function.reserved[slot];
    memcached_st *client = php_ketama_client_of(Z_OBJ_P(ZEND_THIS));
    if (!method->guard && calls_put_off(client))
        catch_up(Z_OBJ_P(ZEND_THIS), EX(func)->common.scope, client);
    if (!method->guard)
        php_ketama_follow_file(Z_OBJ_P(ZEND_THIS));
    if (method->guard == guard_constructor || (method->guard && client && kmc_find(client)))
        method->guard(method->original, INTERNAL_FUNCTION_PARAM_PASSTHRU);
    else
        method->original(INTERNAL_FUNCTION_PARAM_PASSTHRU);
}

static guard_function *guard_of(const zend_string *name)
{
    static const struct {
        const char *name;
        guard_function *guard;
    } guards[] = {
        {"__construct", guard_constructor}, {"setoption", guard_option},   {"setoptions", guard_options},
        {"addserver", guard_servers},       {"addservers", guard_servers}, {"setbucket", guard_servers},
        {"resetserverlist", guard_reset},   {"getoption", let_pass},       {"setsaslauthdata", let_pass},
        {"ispristine", let_pass},           {"ispersistent", let_pass},    {"fetch", let_pass},
        {"fetchall", let_pass},             {"getresultcode", let_pass},   {"getresultmessage", let_pass},
        {"getlasterrorcode", let_pass},     {"getlasterrorerrno", let_pass}, {"getlasterrormessage", let_pass},
        {"getlastdisconnectedserver", let_pass},
    };
    for (size_t i = 0; i < sizeof guards / sizeof *guards; i++) {
        if (strcmp(guards[i].name, ZSTR_VAL(name)) == 0)
            return guards[i].guard;
    }
    return NULL;
}

bool php_ketama_install_guards(zend_class_entry *memcached_class, php_ketama_attacher *attacher)
{
    zend_string *name;
    zend_function *function;
    struct guarded *next = methods;
    attach_again = attacher;
    slot = zend_get_resource_handle("ketama");
    if (slot < 0 || zend_hash_num_elements(&memcached_class->function_table) > sizeof methods / sizeof *methods)
        return false;
    ZEND_HASH_FOREACH_STR_KEY_PTR(&memcached_class->function_table, name, function) {
        if (!(function->common.fn_flags & ZEND_ACC_STATIC)) {
            *next = (struct guarded){function->internal_function.handler, guard_of(name)};
            function->internal_function.reserved[slot] = next++;
            function->internal_function.handler = call_guarded;
        }
    } ZEND_HASH_FOREACH_END();
    return true;
}

void php_ketama_relieve_guards(void)
{
    zend_ulong client;
    if (KETAMA_G(put_off)) {
        /* The next request finds no servers, and adds its own. */
        ZEND_HASH_FOREACH_NUM_KEY(KETAMA_G(put_off), client) {
            detach((memcached_st *)client);
        } ZEND_HASH_FOREACH_END();
        zend_array_destroy(KETAMA_G(put_off));
    }
    if (KETAMA_G(attached_objects))
        zend_array_destroy(KETAMA_G(attached_objects));
    if (KETAMA_G(ignored_options))
        zend_array_destroy(KETAMA_G(ignored_options));
    KETAMA_G(put_off) = KETAMA_G(ignored_options) = KETAMA_G(attached_objects) = NULL;
}
