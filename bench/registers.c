/* Plain registers behind libmodbus, on loopback. It prints its port. */
#include <arpa/inet.h>
#include <modbus/modbus.h>
#include <stdio.h>

int main(void) {
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 100, 100);
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    int listener = modbus_tcp_listen(modbus, 5), length;
    getsockname(listener, (struct sockaddr *)&address, &size);
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    while (modbus_tcp_accept(modbus, &listener) >= 0) {
        while ((length = modbus_receive(modbus, request)) >= 0) modbus_reply(modbus, request, length, map);
        modbus_close(modbus);
    }
    return 1;
}
