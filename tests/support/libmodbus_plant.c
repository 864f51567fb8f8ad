/* Two coupled heaters behind libmodbus, on a free loopback port. Usage: plant ABCD
 *
 * Input registers 0-3 hold the temperatures, holding registers 0-3 the powers. It prints its port,
 * then "y1 y2 u1 u2" after each write. The plant moves 20 ms at each write, not with the clock,
 * so a busy machine cannot change the result.
 */
#include <arpa/inet.h>
#include <math.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <string.h>

static const char *order;

static int shift(int place) { return 24 - 8 * (order[place] - 'A'); }

static void put(uint16_t *words, float value) {
    uint32_t bits;
    memcpy(&bits, &value, 4);
    for (int i = 0; i < 2; i++)
        words[i] = (bits >> shift(2 * i) & 255) << 8 | (bits >> shift(2 * i + 1) & 255);
}

static float get(const uint16_t *words) {
    uint32_t bits = 0;
    float value;
    for (int i = 0; i < 2; i++)
        bits |= (uint32_t)(words[i] >> 8) << shift(2 * i) | (uint32_t)(words[i] & 255) << shift(2 * i + 1);
    memcpy(&value, &bits, 4);
    return value;
}

int main(int argc, char **argv) {
    const double gain[2][2] = {{1.0, 0.3}, {0.2, 0.8}};
    double y[2] = {40, 40};
    order = argc > 1 ? argv[1] : "ABCD";
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 4, 4);
    int listener = modbus_tcp_listen(modbus, 1);
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    getsockname(listener, (struct sockaddr *)&address, &size);
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("%d\n", ntohs(address.sin_port));
    for (int i = 0; i < 2; i++) {
        put(map->tab_input_registers + 2 * i, y[i]);
        put(map->tab_registers + 2 * i, 30.25f);
    }
    while (modbus_tcp_accept(modbus, &listener) >= 0) {
        uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
        int length;
        while ((length = modbus_receive(modbus, request)) > 0) {
            modbus_reply(modbus, request, length, map);
            if (request[7] != MODBUS_FC_WRITE_MULTIPLE_REGISTERS) continue;
            double u[2] = {get(map->tab_registers), get(map->tab_registers + 2)};
            printf("%f %f %f %f\n", y[0], y[1], u[0], u[1]);
            for (int i = 0; i < 2; i++) {
                double target = 40 + gain[i][0] * (u[0] - 30.25) + gain[i][1] * (u[1] - 30.25);
                y[i] = target + (y[i] - target) * exp(-0.02 / 0.1);
                put(map->tab_input_registers + 2 * i, y[i]);
            }
        }
        modbus_close(modbus);
    }
    return 1;
}
