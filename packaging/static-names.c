/* Linked into the static programs.
 *
 * glibc would load the modules that /etc/nsswitch.conf names, such as mdns4_minimal on Raspberry Pi
 * OS. Those belong to the system's own glibc, and can crash a program that has another built in.
 * "files" and "dns" are built in too, so we use them alone. */
#include <nss.h>

__attribute__((constructor)) static void use_built_in_resolvers(void)
{
    __nss_configure_lookup("hosts", "files dns");
}
