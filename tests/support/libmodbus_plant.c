/* Two coupled heaters behind libmodbus. Usage: plant ORDER [TCP_PORT | SERIAL_PORT]
 *
 *   input 0-3     the temperatures, as float32     holding 0-3     the powers, as float32
 *   input 10-11   the same, in hundredths          holding 10-11   the same, 27648 being 100 %
 *   coil 0 and discrete input 0 are set            holding 20-21   free, for a handover
 *
 * It listens on loopback and prints its port, then "y1 y2 u1 u2" after each write of the second
 * power. The plant moves 20 ms at each of those, not with the clock, so a busy machine cannot change
 * the result.
 */
#include <arpa/inet.h>
#include <math.h>
#include <modbus/modbus.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *order;
static modbus_mapping_t *map;
static double y[2] = {40, 40};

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

static void show(int i) {
    put(map->tab_input_registers + 2 * i, y[i]);
    map->tab_input_registers[10 + i] = (int16_t)lround(100 * y[i]);
}

static void serve(modbus_t *modbus) {
    const double gain[2][2] = {{1.0, 0.3}, {0.2, 0.8}};
    uint8_t request[MODBUS_MAX_ADU_LENGTH], *pdu = request + modbus_get_header_length(modbus);
    int length;
    while ((length = modbus_receive(modbus, request)) >= 0) {
        if (length == 0) continue; /* for another unit */
        modbus_reply(modbus, request, length, map);
        int single = pdu[0] == MODBUS_FC_WRITE_SINGLE_REGISTER, last = pdu[2] + (single ? 0 : pdu[4] - 1);
        if ((!single && pdu[0] != MODBUS_FC_WRITE_MULTIPLE_REGISTERS) || (last != 3 && last != 11)) continue;
        double u[2];
        for (int i = 0; i < 2; i++)
            u[i] = last == 3 ? get(map->tab_registers + 2 * i) : (int16_t)map->tab_registers[10 + i] / 276.48;
        printf("%f %f %f %f\n", y[0], y[1], u[0], u[1]);
        for (int i = 0; i < 2; i++) {
            double target = 40 + gain[i][0] * (u[0] - 30.25) + gain[i][1] * (u[1] - 30.25);
            y[i] = target + (y[i] - target) * exp(-0.02 / 0.1);
            show(i);
        }
    }
}

int main(int argc, char **argv) {
    const char *place = argc > 2 ? argv[2] : "0";
    order = argv[1];
    map = modbus_mapping_new(1, 1, 22, 12);
    map->tab_bits[0] = map->tab_input_bits[0] = 1;
    for (int i = 0; i < 2; i++) {
        show(i);
        put(map->tab_registers + 2 * i, 30.25f);
        map->tab_registers[10 + i] = lround(30.25 * 276.48);
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGPIPE, SIG_IGN);
    if (place[0] == '/') {
        modbus_t *modbus = modbus_new_rtu(place, 115200, 'N', 8, 1);
        modbus_set_slave(modbus, 7);
        if (modbus_connect(modbus) < 0) return 1;
        printf("0\n");
        serve(modbus);
        return 1;
    }
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", atoi(place));
    int listener = modbus_tcp_listen(modbus, 20);
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    getsockname(listener, (struct sockaddr *)&address, &size);
    printf("%d\n", ntohs(address.sin_port));
    while (modbus_tcp_accept(modbus, &listener) >= 0) {
        serve(modbus);
        modbus_close(modbus);
    }
    return 1;
}
