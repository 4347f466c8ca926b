!> The models and the POD of pyda.h, where they are documented.
module pyda_c_models
    use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer, c_int, c_loc, c_null_ptr, &
                                           c_ptr
    use pyda_api_lorenz, only: advance63, advance96
    use pyda_api_pod, only: pod => pyda_pod_modes
    use pyda_api_shallow_water, only: advance, create => pyda_shallow_water_create, &
                                      grid => pyda_shallow_water_grid, pyda_shallow_water_t, &
                                      resolution => pyda_shallow_water_resolution
    use pyda_api_status, only: pyda_null_pointer
    use pyda_base, only: dp, long, out_of_memory, success
    use pyda_c_arrays, only: view
    implicit none (type, external)
    private

contains

    integer(c_int) function c_pod(k, n, snapshots, energy, room, modes, singular_values, rank, &
                                  threads) result(status) bind(c, name="pyda_pod_modes")
        integer(long), value :: k, n, room
        type(c_ptr), value :: snapshots, modes, singular_values
        real(dp), value :: energy
        integer(long), optional, intent(out) :: rank  !! absent if it is null
        integer(c_int), value :: threads

        real(dp), contiguous, pointer :: columns(:, :), vectors(:, :), sigma(:)
        integer :: kept

        kept = 0
        status = merge(success, pyda_null_pointer, present(rank))
        call view(snapshots, n, k, columns, status)
        call view(modes, n, room, vectors, status)
        call view(singular_values, room, sigma, status)
        if (status == success) call pod(columns, energy, vectors, sigma, kept, status, threads)
        if (present(rank)) rank = kept
    end function c_pod

    integer(c_int) function c_lorenz96(members, n, states, dt, steps, forcing, threads) &
        result(status) bind(c, name="pyda_lorenz96_advance")
        integer(long), value :: members, n
        type(c_ptr), value :: states
        real(dp), value :: dt, forcing
        integer(c_int), value :: steps, threads

        real(dp), contiguous, pointer :: columns(:, :)

        status = success
        call view(states, n, members, columns, status)
        if (status == success) call advance96(columns, dt, steps, forcing, status, threads)
    end function c_lorenz96

    integer(c_int) function c_lorenz63(members, states, dt, steps, sigma, rho, beta, threads) &
        result(status) bind(c, name="pyda_lorenz63_advance")
        integer(long), value :: members
        type(c_ptr), value :: states
        real(dp), value :: dt, sigma, rho, beta
        integer(c_int), value :: steps, threads

        real(dp), contiguous, pointer :: columns(:, :)

        status = success
        call view(states, 3_long, members, columns, status)
        if (status == success) call advance63(columns, dt, steps, sigma, rho, beta, status, threads)
    end function c_lorenz63

    integer(c_int) function c_resolution(truncation, nlat, nlon, dt) &
        result(status) bind(c, name="pyda_shallow_water_resolution")
        integer(c_int), value :: truncation
        integer(long), optional, intent(out) :: nlat, nlon
        real(dp), optional, intent(out) :: dt

        integer :: rows, columns

        status = pyda_null_pointer
        if (.not. (present(nlat) .and. present(nlon) .and. present(dt))) return
        call resolution(truncation, rows, columns, dt, status)
        if (status /= success) return
        nlat = rows
        nlon = columns
    end function c_resolution

    integer(c_int) function c_grid(truncation, lat, lon) &
        result(status) bind(c, name="pyda_shallow_water_grid")
        integer(c_int), value :: truncation
        type(c_ptr), value :: lat, lon

        real(dp), contiguous, pointer :: north(:), east(:)
        real(dp) :: dt
        integer(long) :: nlat, nlon

        status = c_resolution(truncation, nlat, nlon, dt)
        if (status /= success) return
        call view(lat, nlat, north, status)
        call view(lon, nlon, east, status)
        if (status == success) call grid(truncation, north, east, status)
    end function c_grid

    integer(c_int) function c_create(model, truncation, diffusion, orography, relaxed_state, &
                                     relaxation_time) &
        result(status) bind(c, name="pyda_shallow_water_create")
        type(c_ptr), optional, intent(out) :: model
        integer(c_int), value :: truncation
        real(dp), value :: diffusion, relaxation_time
        type(c_ptr), value :: orography, relaxed_state

        type(pyda_shallow_water_t), pointer :: created
        real(dp), contiguous, pointer :: ground(:, :), state(:)
        real(dp) :: dt
        integer(long) :: nlat, nlon

        status = pyda_null_pointer
        if (.not. present(model)) return
        model = c_null_ptr
        status = c_resolution(truncation, nlat, nlon, dt)
        if (status /= success) return
        allocate (created, stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return

        ground => null()  ! passed on as an absent argument
        if (c_associated(orography)) call c_f_pointer(orography, ground, [nlon, nlat])
        if (c_associated(relaxed_state)) then
            call c_f_pointer(relaxed_state, state, [3 * nlon * nlat])
            call create(created, truncation, diffusion, status, ground, state, relaxation_time)
        else
            call create(created, truncation, diffusion, status, ground)
        end if
        if (status == success) model = c_loc(created)
        if (status /= success) deallocate (created)
    end function c_create

    integer(c_int) function c_advance(model, members, n, states, dt, steps, threads) &
        result(status) bind(c, name="pyda_shallow_water_advance")
        type(c_ptr), value :: model, states
        integer(long), value :: members, n
        real(dp), value :: dt
        integer(c_int), value :: steps, threads

        type(pyda_shallow_water_t), pointer :: created
        real(dp), contiguous, pointer :: columns(:, :)

        status = merge(success, pyda_null_pointer, c_associated(model))
        call view(states, n, members, columns, status)
        if (status /= success) return
        call c_f_pointer(model, created)
        call advance(created, columns, dt, steps, status, threads)
    end function c_advance

    subroutine c_free(model) bind(c, name="pyda_shallow_water_free")
        type(c_ptr), value :: model

        type(pyda_shallow_water_t), pointer :: created

        if (.not. c_associated(model)) return
        call c_f_pointer(model, created)
        deallocate (created)
    end subroutine c_free

end module pyda_c_models
