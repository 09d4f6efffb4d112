#ifndef PHP_KETAMA_SESSION_H
#define PHP_KETAMA_SESSION_H

/* Does nothing in a PHP without sessions. */
void php_ketama_register_session_handler(void);

#endif
