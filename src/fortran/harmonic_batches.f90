!> Spherical-harmonic transforms of any number of fields, each contiguous, divided among threads.
!>
!> Coefficients have shape (2, count, fields), as complex numbers do, and grids (points, fields).
!> Without the optional arguments the fields are scalars; with them, winds.
module pyda_harmonic_batches
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, pieces, share_start, &
                         success, team_size
    use pyda_harmonics, only: from_winds, lanes, plan_t, to_grid, to_spectral, to_winds, work_size
    implicit none (type, external)
    private
    public :: transform_batch

contains

    !> Transform scalars or, given the second pair of arrays, winds.
    subroutine transform_batch(plan, synthesis, threads, source, result, status, source_2, result_2)
        type(plan_t), intent(in) :: plan
        logical, intent(in) :: synthesis  !! from coefficients to grids, or else the reverse
        integer, intent(in) :: threads
        real(dp), contiguous, intent(in) :: source(:, :)
        real(dp), contiguous, intent(out) :: result(:, :)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: source_2(:, :)
        real(dp), contiguous, optional, intent(out) :: result_2(:, :)

        real(dp), allocatable :: inputs(:, :, :, :), outputs(:, :, :, :), work(:, :)
        integer(long) :: fields, packs, pack
        integer :: parts, team, worker
        logical :: finite

        fields = size(source, 2, long)
        packs = pieces(fields, lanes)
        parts = merge(2, 1, present(source_2))
        team = team_size(threads, packs, 2.0_dp * parts * fields * plan%count * plan%nlat)
        allocate (inputs(lanes, size(source, 1), parts, team), work(work_size(plan, 1), team), &
                  outputs(lanes, size(result, 1), parts, team), stat=status)
        status = merge(success, out_of_memory, status == 0)
        if (status /= success) return

        finite = .true.
        !$omp parallel do num_threads(team) private(pack) reduction(.and.:finite)
        do worker = 1, team
            do pack = share_start(worker, team, packs), share_start(worker + 1, team, packs) - 1
                call transform_pack(pack * lanes + 1, min((pack + 1) * lanes, fields), &
                                    inputs(:, :, :, worker), outputs(:, :, :, worker), &
                                    work(:, worker), finite)
            end do
        end do
        if (.not. finite) status = not_finite

    contains

        subroutine transform_pack(first, last, x, y, space, all_finite)
            integer(long), intent(in) :: first, last
            real(dp), contiguous, intent(out) :: x(:, :, :), y(:, :, :), space(:)
            logical, intent(inout) :: all_finite

            call interleave(source(:, first:last), x(:, :, 1))
            if (parts == 2) call interleave(source_2(:, first:last), x(:, :, 2))
            if (parts == 1 .and. synthesis) then
                call to_grid(plan, 1, x, y, space)
            else if (parts == 1) then
                call to_spectral(plan, 1, x, y, space)
            else if (synthesis) then
                call to_winds(plan, 1, x(:, :, 1), x(:, :, 2), y(:, :, 1), y(:, :, 2), space)
            else
                call from_winds(plan, 1, x(:, :, 1), x(:, :, 2), y(:, :, 1), y(:, :, 2), space)
            end if
            call separate(y(:, :, 1), result(:, first:last), all_finite)
            if (parts == 2) call separate(y(:, :, 2), result_2(:, first:last), all_finite)
        end subroutine transform_pack

    end subroutine transform_batch

    !> Put each field in a lane. Spare lanes repeat the last field.
    pure subroutine interleave(fields, pack)
        real(dp), contiguous, intent(in) :: fields(:, :)
        real(dp), intent(out) :: pack(lanes, size(fields, 1))

        integer :: i, last

        last = size(fields, 2)
        !$omp simd
        do i = 1, size(fields, 1)
            pack(1, i) = fields(i, 1)
            pack(2, i) = fields(i, min(2, last))
            pack(3, i) = fields(i, min(3, last))
            pack(4, i) = fields(i, min(4, last))
        end do
    end subroutine interleave

    !> The inverse of `interleave`. It clears `finite` if an entry is not.
    pure subroutine separate(pack, fields, finite)
        real(dp), contiguous, intent(out) :: fields(:, :)
        real(dp), intent(in) :: pack(lanes, size(fields, 1))
        logical, intent(inout) :: finite

        real(dp) :: probe
        integer :: i, last

        last = size(fields, 2)
        probe = 0
        !$omp simd reduction(+:probe)
        do i = 1, size(fields, 1)
            fields(i, 1) = pack(1, i)
            fields(i, min(2, last)) = pack(2, i)
            fields(i, min(3, last)) = pack(3, i)
            fields(i, min(4, last)) = pack(4, i)
            probe = probe + (0 * pack(1, i) + 0 * pack(2, i) + 0 * pack(3, i) + 0 * pack(4, i))
        end do
        finite = finite .and. is_finite(probe)
    end subroutine separate

end module pyda_harmonic_batches
