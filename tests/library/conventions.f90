!> What only the Fortran module has: indices from 1, shapes that may disagree, sections, generics.
program conventions
    use, intrinsic :: iso_fortran_env, only: dp => real64, int64, sp => real32
    ! allow(use-all)
    use pyda
    implicit none (type, external)

    integer, parameter :: statuses(*) = [pyda_success, pyda_out_of_memory, pyda_not_finite, &
        pyda_not_converged, pyda_bad_size, pyda_null_pointer, pyda_too_few_members, &
        pyda_bad_variance, pyda_bad_weights, pyda_bad_location, pyda_bad_parameter, &
        pyda_bad_threads, pyda_blow_up]
    ! Three members at -1, 0 and 1 observe 2 with variance 1: the mean and variance become 1, 1/2.
    real(dp), parameter :: seen(1, 3) = reshape([-1, 0, 1], [1, 3]), y(1) = 2, r(1) = 1
    real(dp), parameter :: prior(2, 3) = spread(seen(1, :), 1, 2)
    real(dp), parameter :: posterior(3) = 1 + seen(1, :) / sqrt(2.0_dp)
    type(pyda_shallow_water_t) :: model
    real(dp), allocatable :: lake(:)
    real(dp) :: x(2, 3), mean(2), deviation(2), modes(2, 1), sigma(1), point(3), dt
    real(sp) :: single(2, 3)
    integer :: status, i, rank, nlat, nlon

    x = prior
    call pyda_etkf(x(2:, :), seen, y, r, status, threads=2)
    call expect_second_analysed("a section")

    call pyda_letkf_sparse(x, seen, y, r, [1_int64, 1_int64, 2_int64], [1_int64], r, status)
    call expect_second_analysed("sparse rows from 1")
    call pyda_letkf_sparse(x, seen, y, r, [0_int64, 0_int64, 1_int64], [0_int64], r, status, &
                           origin=0)
    call expect_second_analysed("sparse rows from 0")
    call pyda_letkf_spherical(x, seen, y, r, [1.0_dp, 80.0_dp], [2.0_dp, 0.0_dp], r, y, 500.0_dp, &
                              status, sites=[2_int64, 1_int64])
    call expect_second_analysed("sites from 1")

    single = real(prior, sp)
    call pyda_enkf(single, real(seen, sp), y, r, [0.3_dp, -1.0_dp, 0.5_dp], status)
    call pyda_moments(single, mean, deviation, status)
    call expect(status == pyda_success .and. all(abs(mean - 1) < 1.0e-6_dp), "real32")

    call pyda_etkf(x(:, :2), seen, y, r, status)
    call expect(status == pyda_bad_size, "members differ")
    call pyda_etkf(x, seen, y, [r, r], status)
    call expect(status == pyda_bad_size, "observations differ")
    call pyda_enkf(x, seen, y, r, r, status)
    call expect(status == pyda_bad_size, "too little noise")
    call pyda_moments(x, mean(:1), deviation, status)
    call expect(status == pyda_bad_size, "a short mean")
    call pyda_letkf_sparse(x, seen, y, r, [1_int64, 2_int64, 3_int64], [1_int64], r, status)
    call expect(status == pyda_bad_weights, "too few weights")
    call pyda_letkf_spherical(x, seen, y, r, [r, r], [r, r], [r, r], [r, r], 1.0_dp, status)
    call expect(status == pyda_bad_size, "too many positions")

    call pyda_pod_modes(prior, 1.0_dp, modes, sigma, rank, status)
    call expect(rank == 1 .and. abs(sigma(1) - 2) < 1.0e-14_dp, "POD")
    point = [0, 0, 1]
    call pyda_lorenz63_advance(point, 0.001_dp, 1000, 10.0_dp, 28.0_dp, 1.0_dp, status)
    call expect(abs(point(3) - exp(-1.0_dp)) < 1.0e-12_dp, "decay along the axis")

    call pyda_shallow_water_resolution(10, nlat, nlon, dt, status)
    lake = [(merge(5000, 0, i > 2 * nlat * nlon), i = 1, 3 * nlat * nlon)]
    call pyda_shallow_water_advance(model, lake, dt, 3, status)
    call expect(status == pyda_null_pointer, "no model yet")
    call pyda_shallow_water_create(model, 10, 0.0_dp, status, orography=prior)
    call expect(status == pyda_bad_size, "orography of another shape")
    call pyda_shallow_water_create(model, 10, 0.0_dp, status)
    call pyda_shallow_water_advance(model, lake, dt, 3, status)
    call expect(status == pyda_success .and. abs(maxval(lake) - 5000) < 1.0e-8_dp, "a lake at rest")

    do i = 1, size(statuses)
        print "(i0, 1x, 2a)", statuses(i), pyda_status_message(statuses(i)), "."
    end do

contains

    subroutine expect(condition, name)
        logical, intent(in) :: condition
        character(len=*), intent(in) :: name

        if (.not. condition) error stop name
    end subroutine expect

    subroutine expect_second_analysed(name)
        character(len=*), intent(in) :: name

        call expect(status == pyda_success, name)
        call expect(all(abs(x(1, :) - prior(1, :)) + abs(x(2, :) - posterior) < 1.0e-13_dp), name)
        x = prior
    end subroutine expect_second_analysed

end program conventions
