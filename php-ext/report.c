/* Errors as exceptions, and warnings in the log. */

#include "report.h"

zend_class_entry *php_ketama_exception_ce;

void php_ketama_set_error(const char *reason)
{
    strlcpy(KETAMA_G(error), reason, sizeof KETAMA_G(error));
    if (*reason)
        zend_throw_exception_ex(php_ketama_exception_ce, 0,
                                "unable to create Ketama continuum: %s", reason);
}

void php_ketama_log_warnings(const ketama_ring *ring)
{
    const char *report = ketama_ring_first_report(ring);
    while (report && *report) {
        size_t length = strcspn(report, "\n");
        char *line = estrndup(report, length);
        php_log_err(line);
        efree(line);
        report += length + (report[length] == '\n');
    }
}
